"""The anatomical job done by ANTsPy and cat-surf. `speed.py --peer-python` runs this.

It imports nothing of gyral, since antspyx needs an environment of its own. The peers are handed
gyral's brain mask and hemisphere labels for free.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nibabel as nb
import numpy as np

FINE_MM = 0.5  # CAT12's resolution for thickness


def volumes(folder: Path) -> None:
    import ants

    head, mask = (ants.image_read(str(folder / f"{name}.nii")) for name in ("t1w", "mask"))
    corrected = ants.n4_bias_field_correction(ants.denoise_image(head, mask), mask)
    tissues = ants.atropos(corrected, mask, i="kmeans[3]", m="[0.2,1x1x1]", c="[5,0]")
    ants.registration(ants.image_read(str(folder / "template.nii")), corrected * mask, "SyN")
    scale = sum(level * part for level, part in enumerate(tissues["probabilityimages"], 1))
    ants.image_write(scale, str(folder / "tissues.nii"))


def surfaces(folder: Path, hemi: str) -> None:
    import cat_surf
    from scipy import ndimage

    tissues, side = nb.load(folder / "tissues.nii"), nb.load(folder / f"{hemi}.nii").get_fdata()
    scale = np.choose(side.astype(int), [1, tissues.get_fdata().clip(1, 3), 3])
    box = ndimage.find_objects(ndimage.binary_dilation(side > 0, iterations=4).astype(int))[0]
    part = nb.Nifti1Image(scale, tissues.affine).slicer[box]
    step = FINE_MM / np.array(part.header.get_zooms())
    shape = (part.shape / step).astype(int)
    fine = ndimage.affine_transform(part.get_fdata(dtype="f4"), step, output_shape=shape, order=1)
    affine = part.affine @ np.diag([*step, 1])

    thickness, position, *_ = cat_surf.vol_thickness_pbt(fine, voxelsize=[FINE_MM] * 3)
    vertices, faces = cat_surf.vol_marching_cubes((position, affine), threshold=0.5)
    vertices, faces = cat_surf.reduce_mesh(vertices, faces, target_faces=len(faces) // 4)
    central = cat_surf.surf_deform(vertices, faces, (position, affine))
    voxels = nb.affines.apply_affine(np.linalg.inv(affine), central[0]).T
    at_vertices = ndimage.map_coordinates(thickness, voxels, order=1).astype(float)
    cat_surf.surf_to_pial_white(*central, at_vertices, (fine, affine))
    target = np.load(folder / f"{hemi}.npz")
    cat_surf.spherical_demon(
        central,
        cat_surf.surf_to_sphere(*central, stop_at=6),
        (target["surface"], target["faces"]),
        (target["sphere"], target["faces"]),
    )


if __name__ == "__main__":
    inputs, start = Path(sys.argv[1]), time.perf_counter()
    volumes(inputs)
    print(f"ANTsPy: {time.perf_counter() - start:.0f} s", flush=True)
    start = time.perf_counter()
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(surfaces, [inputs] * 2, "LR"))
    print(f"cat-surf, both hemispheres at once: {time.perf_counter() - start:.0f} s")
