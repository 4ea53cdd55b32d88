"""BrainSuite's ROI ids, and our regions where the anatomy corresponds.

Even ids are right and odd ones left. Adding 1000 names a gyrus's grey matter, and 2000 its white.
The two protocols draw their borders differently, so values are comparable and not equal.
"""

from dataclasses import dataclass

# fmt: off
# Right-hand id: the Desikan-Killiany regions that make it up.
_GYRI = {
    120: "superiorfrontal", 130: "rostralmiddlefrontal caudalmiddlefrontal",
    142: "parsopercularis", 144: "parstriangularis", 146: "parsorbitalis", 150: "precentral",
    182: "paracentral",
    184: "rostralanteriorcingulate caudalanteriorcingulate posteriorcingulate isthmuscingulate",
    222: "postcentral", 224: "supramarginal", 228: "superiorparietal", 242: "precuneus",
    310: "temporalpole", 322: "superiortemporal", 324: "transversetemporal", 326: "middletemporal",
    328: "inferiortemporal", 330: "fusiform", 342: "parahippocampal entorhinal", 444: "lingual",
    446: "cuneus", 500: "insula",
}
# Gyri that only overlap ours.
_OVERLAPPING = {
    162: "frontalpole rostralmiddlefrontal", 164: "medialorbitofrontal",
    166: "lateralorbitofrontal medialorbitofrontal", 168: "lateralorbitofrontal",
    170: "lateralorbitofrontal", 172: "lateralorbitofrontal parsorbitalis",
    186: "medialorbitofrontal rostralanteriorcingulate", 226: "inferiorparietal",
    422: "lateraloccipital superiorparietal", 424: "lateraloccipital inferiorparietal",
    442: "lateraloccipital",
}
_DEEP = {
    344: "Hippocampus", 346: "Amygdala", 612: "Caudate", 614: "Putamen", 616: "Pallidum",
    620: "Accumbens-area", 640: "Thalamus", 720: "Lateral-Ventricle Inf-Lat-Vent",
}
_UNSIDED = {
    740: "3rd-Ventricle", 760: "4th-Ventricle", 800: "Brain-Stem",
    850: "CC_Anterior CC_Mid_Anterior CC_Central CC_Mid_Posterior CC_Posterior",
    900: "Left-Cerebellum-Cortex Right-Cerebellum-Cortex "
    "Left-Cerebellum-White-Matter Right-Cerebellum-White-Matter",
}
# fmt: on


@dataclass(frozen=True)
class Counterpart:
    regions: tuple[str, ...]
    """Names in atlas-DK_morph.tsv if `cortical`, else in atlas-aparcaseg_volumes.tsv."""
    cortical: bool
    corresponds: bool = True
    """False if the regions only overlap it."""


def _counterparts() -> dict[int, Counterpart]:
    found = {roi: Counterpart(tuple(names.split()), False) for roi, names in _UNSIDED.items()}
    for offset, short, side in ((0, "rh", "Right"), (1, "lh", "Left")):
        for roi, names in (_GYRI | _OVERLAPPING).items():
            regions = tuple(f"{short}_{name}" for name in names.split())
            found[roi + offset] = Counterpart(regions, True, roi in _GYRI)
        for roi, names in _DEEP.items():
            found[roi + offset] = Counterpart(tuple(f"{side}-{n}" for n in names.split()), False)
    return dict(sorted(found.items()))


COUNTERPARTS = _counterparts()


def counterpart(roi: int) -> Counterpart | None:
    gyrus = COUNTERPARTS.get(roi % 1000) if 1000 < roi < 3000 else None
    return gyrus if gyrus and gyrus.cortical else COUNTERPARTS.get(roi)


def nearest_choices(roi: int) -> str:
    """Ids are grouped by lobe, so near numbers on the same side are near in the brain."""
    single = {
        n: c.regions[0] for n, c in COUNTERPARTS.items() if c.corresponds and not c.regions[1:]
    }
    nearest = sorted(single, key=lambda n: (n % 2 != roi % 2, abs(n - roi % 1000)))[:3]
    return ", ".join(f"{n} ({single[n]})" for n in nearest)
