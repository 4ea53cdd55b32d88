"""Smoothing of maps along a surface."""

import numpy as np
from scipy import sparse, special

from gyral.surface.mesh import Mesh

_MAPS_AT_ONCE = 32  # small enough for the processor's cache


def smooth(
    mesh: Mesh,
    maps: np.ndarray,
    fwhm_mm: float,
    mask: np.ndarray | None = None,
    vertex_areas: np.ndarray | None = None,
) -> np.ndarray:
    """Smooth maps by heat diffusion under the Laplace-Beltrami operator.

    `maps` has the vertices on its last axis. On a plane the kernel is a Gaussian of `fwhm_mm`.
    Nothing crosses the edge of `mask`, and values outside it are returned unchanged. NaNs stay
    NaN and do not spread. An average surface is smaller than anyone's own: pass the mean
    `vertex_areas` of individuals to make the width hold on a real cortex.
    """
    if maps.shape[-1] != mesh.n_vertices:
        raise ValueError(f"{maps.shape[-1]} values per map, but {mesh.n_vertices} vertices")
    if not fwhm_mm >= 0:
        raise ValueError(f"The smoothing width must be zero or more, not {fwhm_mm}")
    result = np.array(maps, np.float32, order="C").reshape(-1, mesh.n_vertices)
    inside = np.arange(mesh.n_vertices) if mask is None else np.flatnonzero(mask)
    if fwhm_mm == 0 or len(inside) == 0:
        return result.reshape(maps.shape)
    areas = mesh.vertex_areas() if vertex_areas is None else vertex_areas
    weights = mesh.cotangent_weights()[inside][:, inside]
    operator, series = _heat_series(weights, areas[inside], fwhm_mm**2 / (16 * np.log(2)))
    for start in range(0, len(result), _MAPS_AT_ONCE):
        rows = result[start : start + _MAPS_AT_ONCE]
        block = np.ascontiguousarray(rows[:, inside].T)
        known = np.isfinite(block)
        smoothed = _chebyshev_sum(operator, series, np.where(known, block, 0))
        if not known.all():
            coverage = _chebyshev_sum(operator, series, known.astype(np.float32))
            smoothed = np.where(known, smoothed / np.maximum(coverage, 1e-6), block)
        rows[:, inside] = smoothed.T
    return result.reshape(maps.shape)


def _heat_series(
    weights: sparse.csr_array, areas: np.ndarray, time_mm2: float
) -> tuple[sparse.csr_array, np.ndarray]:
    """The heat kernel as a Chebyshev series (Huang et al. 2020), and twice its argument."""
    # A few tiny triangles would otherwise set the length of the series.
    areas = np.maximum(areas, 0.05 * np.median(areas))
    laplacian = sparse.diags_array(1 / areas) @ (sparse.diags_array(weights.sum(axis=1)) - weights)
    half_spectrum = max(abs(laplacian).sum(axis=1).max() / 2, 1e-12)
    operator = 2 * (sparse.eye_array(len(areas)) - laplacian / half_spectrum)
    reach = time_mm2 * half_spectrum
    series = special.ive(np.arange(int(5 * np.sqrt(reach)) + 8), reach)
    series[1:] *= 2
    return operator.tocsr().astype(np.float32), (series / series.sum()).astype(np.float32)


def _chebyshev_sum(operator: sparse.csr_array, series: np.ndarray, block: np.ndarray) -> np.ndarray:
    # Taking the mean out keeps single precision accurate for maps far from zero.
    mean = block.mean(axis=0)
    previous = block - mean
    current = (operator @ previous) / 2
    total = series[0] * previous + series[1] * current
    for coefficient in series[2:]:
        following = operator @ current
        following -= previous
        total += np.multiply(following, coefficient, out=previous)
        previous, current = current, following
    return total + mean


def neighbour_mean(mesh: Mesh) -> sparse.csr_array:
    """The matrix that gives each vertex the mean of its neighbours."""
    adjacency = mesh.adjacency
    valence = np.diff(adjacency.indptr)
    weights = np.repeat(1 / np.maximum(valence, 1), valence)
    return sparse.csr_array((weights, adjacency.indices, adjacency.indptr), shape=adjacency.shape)


def diffuse(mesh: Mesh, values: np.ndarray, passes: int) -> np.ndarray:
    """Average with the neighbours `passes` times: quick, but of no stated width.

    `values` has the vertices on its first axis.
    """
    step = (0.75 * neighbour_mean(mesh)).astype(np.result_type(values, np.float32))
    for _ in range(passes):
        values = step @ values + 0.25 * values
    return values


def diffuse_weighted(
    mesh: Mesh, values: np.ndarray, weights: np.ndarray, passes: int
) -> np.ndarray:
    """A local weighted mean of one map, which falls back on the global one where weights vanish."""
    overall = (values * weights).sum() / max(weights.sum(), 1e-12)
    total, weight = diffuse(mesh, np.column_stack([values * weights, weights]), passes).T
    return (total + 1e-6 * overall) / (weight + 1e-6)
