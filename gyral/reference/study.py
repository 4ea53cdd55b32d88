"""A study's own template, as a folder of plain files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gyral.dataset.files import read_json, require_file, write_json
from gyral.dataset.images import load_volume, save_volume
from gyral.errors import InputError
from gyral.reference.template import LEVELS, SPACE
from gyral.volume.image import Volume
from gyral.volume.itk import read_transform, write_transform
from gyral.volume.transforms import Transform

FORMAT_VERSION = 1
DESCRIPTION = "template.json"
MAPS = ("GM", "WM", "CSF", "ventricles")
_FILES = {
    "head": "T1w.nii.gz",
    **{name: f"label-{name}_probseg.nii.gz" for name in MAPS},
    "from_mni": f"to-{SPACE}_mode-image_xfm.h5",
    "to_mni": f"from-{SPACE}_mode-image_xfm.h5",
}


@dataclass(frozen=True)
class StudyTemplate:
    name: str
    head: Volume
    maps: Volume
    """The mean of each of `MAPS`, as channels."""
    from_mni: list[Transform]
    """[warp, matrix]; maps MNI points to its own."""
    to_mni: list[Transform]

    def channel(self, name: str) -> Volume:
        return self.maps.like(np.ascontiguousarray(self.maps.data[..., MAPS.index(name)]))


def brain_of(maps: Volume) -> Volume:
    """The image that registration sees, from channels that start with GM, WM and CSF."""
    _, csf, gm, wm = LEVELS
    return maps.like(maps.data[..., :3] @ np.array([gm, wm, csf], np.float32))


def check_study_template(folder: Path) -> str:
    """Its name, if the folder holds a whole template."""
    if not (folder / DESCRIPTION).is_file():
        raise InputError(f"{folder} has no {DESCRIPTION}; give a folder from `gyral template`.")
    description = read_json(folder / DESCRIPTION)
    if description.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer gyral; upgrade to use it.")
    if not str(name := description.get("name", "")).isalnum():
        raise InputError(f'{folder / DESCRIPTION} needs a "name" of letters and digits.')
    for path in _paths(folder, name).values():
        require_file(path)
    return name


def load_study_template(folder: Path) -> StudyTemplate:
    paths = _paths(folder, name := check_study_template(folder))
    maps = [load_volume(paths[key]) for key in MAPS]
    return StudyTemplate(
        name,
        load_volume(paths["head"]),
        maps[0].like(np.stack([one.data for one in maps], axis=-1)),
        read_transform(paths["from_mni"]),
        read_transform(paths["to_mni"]),
    )


def save_study_template(study: StudyTemplate, folder: Path, **about: Any) -> None:
    paths = _paths(folder, study.name)
    save_volume(study.head, paths["head"])
    for name in MAPS:
        save_volume(study.channel(name), paths[name])
    write_transform(study.from_mni, paths["from_mni"])
    write_transform(study.to_mni, paths["to_mni"])
    description = {"format_version": FORMAT_VERSION, "name": study.name, **about}
    write_json(folder / DESCRIPTION, description)  # last: it marks the folder as whole


def _paths(folder: Path, name: str) -> dict[str, Path]:
    return {key: folder / f"tpl-{name}_{ending}" for key, ending in _FILES.items()}
