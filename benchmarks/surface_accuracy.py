"""Checks of a finished run's surfaces.

    python benchmarks/surface_accuracy.py OUT_DIR [--reference DIR]

Prints for each hemisphere its Euler characteristic, intersecting triangles and folds, and the
distance from FreeSurfer's registered sphere where DIR/sub-X has one.
"""

import argparse
from pathlib import Path

import numpy as np

from gyral.dataset.gifti import load_maps, load_mesh
from gyral.surface.deformation import crossing_faces
from gyral.surface.mesh import lengths, unit
from gyral.surface.proximity import closest_points
from gyral.surface.sphere import folded_faces


def check(out_dir: Path, reference: Path | None) -> None:
    for path in sorted(out_dir.glob("sub-*/**/*_hemi-?_white.surf.gii")):
        stem = str(path).removesuffix("white.surf.gii")
        white, pial = load_mesh(path), load_mesh(f"{stem}pial.surf.gii")
        spheres = [
            load_mesh(f"{stem}space-{x}_desc-reg_sphere.surf.gii") for x in ("fsaverage", "fsLR")
        ]
        line = (
            f"{Path(stem).name[:-1]}: Euler {white.euler_characteristic()}, "
            f"{100 * crossing_faces(white, pial).mean():.4f} % intersecting, "
            f"{sum(folded_faces(sphere).sum() for sphere in spheres)} folds"
        )
        subject, hemi = path.name.split("_")[0], path.name.split("_")[-2]
        name = f"{subject}/{hemi}_space-fsaverage_desc-reg_sphere.surf.gii"
        if reference and (reference / name).exists():
            cortex = load_maps(f"{stem}desc-cortex_mask.label.gii") > 0
            their_white = load_mesh(reference / subject / f"{hemi}_white.surf.gii")
            match = closest_points(their_white, white.vertices[cortex])
            theirs = 100 * unit(match @ load_mesh(reference / name).vertices)
            apart = lengths(theirs - spheres[0].vertices[cortex])
            line += f"; {apart.mean():.2f} mm (median {np.median(apart):.2f}) from FreeSurfer's"
        print(line)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out_dir", type=Path)
    parser.add_argument("--reference", type=Path)
    check(**vars(parser.parse_args()))
