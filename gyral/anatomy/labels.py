"""Whole-brain labels with FreeSurfer's ids: the warped atlas, corrected by the image.

The atlas says which structure is near; the image says where its border runs.
"""

import numpy as np

from gyral.anatomy import regions
from gyral.anatomy.regions import among
from gyral.anatomy.tissue import Fractions
from gyral.volume.filters import gaussian
from gyral.volume.image import Volume, bounding_box
from gyral.volume.morphology import connected_to, dilate, grow_labels

_DEEP = (*regions.VENTRICLES, *regions.DEEP_GREY)
_UNSEGMENTED_WHITE = (5001, 5002)
_ATLAS_DOUBT_MM = 1.2
_WHITE_SHARE = 0.4  # FreeSurfer draws the white border on the grey side of the halfway intensity
_LAMINA_LEVEL = 2.7  # the white sheets between nuclei are too thin to reach 3
_LEVELS_IN_SIGMAS = ([1, 2, 3], [-3, 0, 2])


def refine_deep(atlas: np.ndarray, normalised: Volume) -> np.ndarray:
    """Move the borders of ventricles and deep nuclei to where the intensities change.

    Each voxel takes the structure with the highest posterior: the blurred atlas as the prior, and
    a Gaussian of that structure's intensity in this very scan (after Fischl et al. 2002, Neuron
    33:341).
    """
    if not (deep := among(atlas, _DEEP)).any():
        return atlas
    box = bounding_box(deep, int(6 / normalised.voxel_mm.min()))
    labels, data, voxel_mm = atlas[box], normalised.data[box], normalised.voxel_mm
    white, cortex, fluid = -1, -2, -3
    groups = np.select(
        [among(labels, regions.WHITE) | (labels >= 3000), labels >= 1000, among(labels, (0, 24))],
        [white, cortex, fluid],
        labels,
    )
    for plexus, ventricle in zip(regions.CHOROID_PLEXUS, regions.LATERAL_VENTRICLES, strict=True):
        groups[groups == plexus] = ventricle
    known = {white: _LAMINA_LEVEL, cortex: 2.0, fluid: 1.0} | dict.fromkeys(regions.VENTRICLES, 1.0)
    best, winner = np.zeros(labels.shape, np.float32), groups.copy()
    for group in np.unique(groups):
        near = bounding_box(groups == group, int(4 * _ATLAS_DOUBT_MM / voxel_mm.min()))
        prior = gaussian(groups[near] == group, _ATLAS_DOUBT_MM / voxel_mm)
        core = data[near][(prior >= 0.6 * prior.max()) & (data[near] > 1.5)]
        level = known.get(group) or (np.median(core) if len(core) else 2.0)
        # Fluid differs from tissue beyond doubt; nuclei differ from white matter only by degree.
        gap = np.interp(data[near], *_LEVELS_IN_SIGMAS) - np.interp(level, *_LEVELS_IN_SIGMAS)
        score = gaussian(prior * np.exp(-0.5 * gap**2), 0.5 / voxel_mm)
        winner[near][score > best[near]] = group
        np.maximum(best[near], score, out=best[near])

    changed = (winner != groups) & ((winner > 0) | deep[box])
    changed &= deep[box] | among(np.maximum(winner, 0), _DEEP)
    refined = atlas.copy()
    refined[box][changed] = np.maximum(winner, 0)[changed]
    for group in (white, cortex):
        given_back = changed & (winner == group)
        nearest = grow_labels(labels * (groups == group), dilate(given_back, voxel_mm, 4.0))
        refined[box][given_back] = nearest[given_back]
    in_fluid = among(labels, regions.CHOROID_PLEXUS) & (data < 1.5)
    in_fluid &= among(np.maximum(winner, 0), regions.VENTRICLES)
    refined[box][in_fluid] = winner[in_fluid]
    return refined


def label_brain(atlas: np.ndarray, fractions: Fractions, voxel_mm: np.ndarray) -> np.ndarray:
    """Cortex, white matter and cerebellum from the tissue classes, named after the atlas."""
    classes = fractions.classes()
    solid = (classes > 0) & (fractions.csf < 0.5)
    grey = solid & (fractions.wm < _WHITE_SHARE * (fractions.gm + fractions.wm))
    deep = among(atlas, (*_DEEP, *regions.CHOROID_PLEXUS)) & (classes > 0)
    cerebral = np.where(deep | (atlas == regions.CSF), 0, atlas)
    nearest = grow_labels(grow_labels(cerebral * solid, solid & ~deep), classes > 0)

    is_right = (nearest // 1000 % 2 == 0) | (nearest == _UNSEGMENTED_WHITE[1])
    white = np.where(is_right, regions.RIGHT_WHITE, regions.LEFT_WHITE)
    labels = np.where(nearest >= 1000, white, nearest)
    # Grey voxels beside nuclei and ventricles are claustrum, lesions or partial volume, not cortex.
    inner = dilate(
        among(atlas, (*regions.BASAL_NUCLEI, *regions.LATERAL_VENTRICLES)), voxel_mm, 3.0
    )
    cortex = grey & (nearest >= 1000) & (nearest < 5000) & ~(inner & (nearest >= 3000))
    cortex = connected_to(cortex, (atlas >= 1000) & (atlas < 3000))  # islands are lesions
    labels[cortex] = np.where(nearest >= 3000, nearest - 2000, nearest)[cortex]
    for white_id, cortex_id in ((7, 8), (46, 47)):
        side = (nearest == white_id) | (nearest == cortex_id)
        # FreeSurfer's cerebellar white matter is the trunk, without the blades of the folia.
        trunk = dilate(nearest == white_id, voxel_mm, 2.0) & ~grey
        labels[side] = np.where(trunk, white_id, cortex_id)[side]
    labels[~solid | (labels == 0)] = regions.CSF
    labels[deep] = atlas[deep]
    labels[deep & ~solid & ~among(atlas, regions.VENTRICLES)] = regions.CSF
    return (labels * (classes > 0)).astype(np.int16)
