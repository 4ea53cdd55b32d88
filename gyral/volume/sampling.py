"""Reading an image at world points."""

import numpy as np
from scipy import ndimage

from gyral.volume import interpolation
from gyral.volume.image import Volume


def sample(
    volume: Volume, points: np.ndarray, order: int = 1, fill: float = 0, clamp: bool = False
) -> np.ndarray:
    """Values at world points (..., 3): nearest (order 0), linear (1) or cubic B-spline (3).

    Points outside the image get `fill`, or with `clamp` the value at the nearest edge.
    Order 0 keeps the data type; the others give float32. Extra image axes come last.
    """
    flat = np.ascontiguousarray(points, np.float32).reshape(-1, 3)
    matrix = np.ascontiguousarray(np.linalg.inv(volume.affine), np.float64)
    shape = points.shape[:-1] + volume.data.shape[3:]
    if order == 0:
        index = interpolation.nearest_index(volume.shape, matrix, flat, clamp)
        values = volume.data.reshape(int(np.prod(volume.shape)), -1)[index]
        if (outside := index < 0).any():
            values[outside] = fill
        return values.reshape(shape)
    data = np.require(volume.data, np.float32, ["C", "W"]).reshape(*volume.shape, -1)
    if order == 1:
        return interpolation.linear(data, matrix, flat, float(fill), clamp).reshape(shape)
    if order != 3:
        raise ValueError(f"order must be 0, 1 or 3, not {order}")
    for axis in range(3):
        data = ndimage.spline_filter1d(data, 3, axis, output=np.float32, mode="mirror")
    padded = np.pad(data, [(1, 2)] * 3 + [(0, 0)], mode="reflect")
    return interpolation.cubic(padded, matrix, flat, float(fill), clamp).reshape(shape)
