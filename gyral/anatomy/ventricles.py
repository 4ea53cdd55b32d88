"""The lateral ventricles, traced in the image itself.

They vary more than any other structure, twentyfold between a child and hydrocephalus, so an atlas
can only say where to start.
"""

import numpy as np

from gyral.anatomy import regions
from gyral.anatomy.regions import among
from gyral.volume.image import Volume, bounding_box
from gyral.volume.morphology import connected_to, dilate, erode, grow_labels

LATERAL = (*regions.LATERAL_VENTRICLES, *regions.TEMPORAL_HORNS)
_NECK_MM = 3.0  # half the width of the widest gap through which they reach the cisterns
_MANTLE_MM = 8.0
_ELSEWHERE = -1


def trace_ventricles(atlas: np.ndarray, normalised: Volume, mask: np.ndarray) -> np.ndarray:
    """The atlas, with its lateral ventricles spread through the fluid that they touch."""
    voxel_mm = normalised.voxel_mm
    interior = erode(mask, voxel_mm, _MANTLE_MM)
    if not (among(atlas, LATERAL) & interior).any():
        return atlas
    box = bounding_box(interior, 1)
    labels, fluid = atlas[box], (normalised.data[box] < 1.5) & interior[box]
    seeds = among(labels, LATERAL) & fluid
    # Wide open fluid is ventricle whatever the atlas expects there.
    core = connected_to(erode(fluid, voxel_mm, _NECK_MM), among(labels, regions.LATERAL_VENTRICLES))
    wide = dilate(core, voxel_mm, _NECK_MM + 1.5) & ~among(labels, (14, 15))
    walls = (*regions.WHITE, *regions.CHOROID_PLEXUS, 11, 50)
    undecided = wide | among(labels, walls) | (labels >= 3000)
    markers = np.where(seeds, labels, _ELSEWHERE * (fluid & ~undecided))
    opened = grow_labels(np.maximum(markers, 0), fluid & wide)
    grown = grow_labels(opened + np.minimum(markers, 0), fluid)
    traced = atlas.copy()
    traced[box][grown > 0] = grown[grown > 0]
    return traced
