"""Diffusion scans with known fibres, motion, eddy currents and susceptibility distortion.

The acquisition is written from the physics and shares no code with the correction.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from gyral.diffusion.gradients import Gradients
from gyral.volume.image import Grid, Volume
from gyral.volume.resample import sample

AXIAL, RADIAL, GREY, FLUID = 1.7e-3, 0.35e-3, 0.8e-3, 3.0e-3  # mm2/s
_UNWEIGHTED = {"wm": 1.0, "gm": 1.4, "csf": 2.8}


@dataclass(frozen=True)
class Tissue:
    """Fractions on one grid, and the fibre direction (world axes) of the white matter."""

    wm: np.ndarray
    gm: np.ndarray
    csf: np.ndarray
    fibres: np.ndarray
    affine: np.ndarray

    @property
    def brain(self) -> Volume:
        return Volume(self.wm + self.gm + self.csf > 0.5, self.affine)

    def t1w(self) -> Volume:
        return Volume(self.wm + 0.62 * self.gm + 0.2 * self.csf, self.affine)

    def signal(self, bval: float, direction: np.ndarray) -> Volume:
        """White matter is 1 at b = 0."""
        cosines = self.fibres @ direction.astype(np.float32)
        total = self.wm * np.exp(-float(bval) * (RADIAL + (AXIAL - RADIAL) * cosines**2))
        total += self.gm * float(_UNWEIGHTED["gm"] * np.exp(-bval * GREY))
        total += self.csf * float(_UNWEIGHTED["csf"] * np.exp(-bval * FLUID))
        return Volume(total, self.affine)


@dataclass(frozen=True)
class Disturbance:
    """What happened during one volume."""

    rigid: np.ndarray
    """Maps points of the head at rest to the scanner."""
    eddy: np.ndarray
    """Millimetres of displacement for 1, x, y, z, xy, xz, yz, x2 - y2, 2z2 - x2 - y2 at 60 mm."""

    def eddy_mm(self, points: np.ndarray) -> np.ndarray:
        x, y, z = np.moveaxis(points / 60, -1, 0)
        terms = [1, x, y, z, x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y]
        return np.asarray(sum(float(c) * term for c, term in zip(self.eddy, terms, strict=True)))


def centred_grid(size_mm: tuple[float, float, float], voxel_mm: float) -> Grid:
    shape = np.ceil(np.array(size_mm) / voxel_mm).astype(int)
    affine = from_matvec(voxel_mm * np.eye(3), -voxel_mm * (shape - 1) / 2)
    return Grid(tuple(int(n) for n in shape), affine)


def folded_brain(voxel_mm: float = 2.0, seed: int = 0) -> Tissue:
    """An ellipsoid of brain size with a folded cortex, two ventricles and curving fibres."""
    grid = centred_grid((156, 188, 136), voxel_mm)
    points, rng = grid.points(), np.random.default_rng(seed)

    def depth_mm(centre: tuple[float, float, float], radii: tuple[int, int, int]) -> np.ndarray:
        return (1 - np.linalg.norm((points - centre) / radii, axis=-1)) * min(radii)

    def step(distance_mm: np.ndarray) -> np.ndarray:
        return np.clip(0.5 + distance_mm / voxel_mm, 0, 1).astype(np.float32)

    waves = rng.normal(size=(12, 3))
    waves *= 2 * np.pi / 28 / np.linalg.norm(waves, axis=1, keepdims=True)
    folds = sum(np.sin(points @ wave + rng.uniform(0, 7)) for wave in waves) / np.sqrt(6)
    depth = depth_mm((0, 0, 0), (66, 82, 56))
    below_pia = np.minimum(depth - 2, 4.5 * abs(folds) - 1 + np.maximum(depth - 16, 0))
    ventricles = np.maximum(depth_mm((-11, 0, 5), (7, 28, 9)), depth_mm((11, -3, 5), (6, 26, 9)))
    solid, wm = (step(np.minimum(below_pia - inset, -ventricles)) for inset in (0, 3))
    return with_fibres(wm, solid - wm, step(depth) - solid, grid.affine)


def with_fibres(wm: np.ndarray, gm: np.ndarray, csf: np.ndarray, affine: np.ndarray) -> Tissue:
    """Give any segmentation coherent fibres: nested helices around a nearly left-right axis."""
    offsets = Grid(wm.shape, affine).points() - apply_affine(affine, ndimage.center_of_mass(wm))
    axis = np.array([0.9, 0.36, 0.24]) / np.linalg.norm([0.9, 0.36, 0.24])
    around = np.cross(axis, offsets)
    radius_mm = np.linalg.norm(around, axis=-1, keepdims=True) + 1e-6
    fibres = np.cos(radius_mm / 14) * axis + np.sin(radius_mm / 14) * around / radius_mm
    return Tissue(wm, gm, csf, fibres.astype(np.float32), affine)


def scheme(shells: dict[float, int], unweighted: int = 1, half_sphere: bool = False) -> Gradients:
    """Evenly spread directions in random order, with the b = 0 volumes spread among them."""
    rng = np.random.default_rng(0)
    rows = []
    for bval, count in shells.items():
        height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * 2.399963 + bval
        radius = np.sqrt(1 - height**2)
        signs = 1 if half_sphere else rng.choice([-1, 1], (count, 1))
        vectors = signs * np.column_stack([radius * np.cos(turn), radius * np.sin(turn), height])
        rows.append(np.column_stack([np.full(count, bval), vectors]))
    table = rng.permutation(np.vstack(rows))
    table = np.insert(table, np.arange(unweighted) * len(table) // unweighted, 0, axis=0)
    return Gradients(table[:, 0], table[:, 1:])


def random_disturbances(
    table: Gradients, motion_mm: float = 1.0, eddy_mm: float = 1.5, seed: int = 0
) -> list[Disturbance]:
    """A drifting, jerking head (`motion_mm` and as many degrees), still in the first volume."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(len(table), 6)) / np.sqrt(len(table))
    steps += rng.normal(size=steps.shape) * (rng.random((len(table), 1)) < 0.06)
    path = motion_mm * (np.cumsum(steps, axis=0) + 0.15 * rng.normal(size=steps.shape))
    path -= path[0]
    coupling = eddy_mm * rng.normal(size=(3, 9)) * [0.5, 0.4, 0.4, 0.4, 0.2, 0.2, 0.2, 0.1, 0.1]
    coupling[:, 1:4] += eddy_mm * np.eye(3)
    strength = np.sqrt(table.bvals / table.bvals.max())[:, None]
    # Part of each field is left over from earlier gradients, and so does not follow this one.
    eddies = strength * (
        table.directions @ coupling + 0.05 * eddy_mm * rng.normal(size=(len(table), 9))
    )
    return [
        Disturbance(from_matvec(Rotation.from_rotvec(p[3:], degrees=True).as_matrix(), p[:3]), eddy)
        for p, eddy in zip(path, eddies, strict=True)
    ]


def sinus_field(grid: Grid, peak_mm: float = 8.0) -> Volume:
    """A displacement like that above the frontal sinus and the ear canals."""
    points = grid.points()
    blobs = [((0, 55, -30), 20, 1.0), ((48, 0, -35), 17, -0.6), ((-48, 0, -35), 17, -0.6)]
    field = sum(
        height * np.exp(-np.sum((points - centre) ** 2, axis=-1) / (2 * width**2))
        for centre, width, height in blobs
    )
    return Volume(np.asarray(peak_mm * field, np.float32), grid.affine)


def appears_at(
    points: np.ndarray, event: Disturbance, direction: np.ndarray, susceptibility: Volume | None
) -> np.ndarray:
    """Where points of the head at rest show in the volume."""
    moved = apply_affine(event.rigid, points)
    shift = event.eddy_mm(moved)
    if susceptibility is not None:
        shift = shift + sample(susceptibility, points, clamp=True)
    return moved + shift[..., None] * direction


def acquire(
    image: Volume,
    grid: Grid,
    axis: int = 1,
    susceptibility: Volume | None = None,
    event: Disturbance | None = None,
) -> np.ndarray:
    """One echo-planar volume. Signal is conserved: each line's running sum is carried along."""
    event = event or Disturbance(np.eye(4), np.zeros(9))
    scanner = np.moveaxis(grid.points(), axis, 2)
    head = apply_affine(np.linalg.inv(event.rigid), scanner)
    shift = event.eddy_mm(scanner)
    if susceptibility is not None:
        shift = shift + sample(susceptibility, head, clamp=True)
    values = sample(image, head, order=3)
    length = values.shape[2]
    edges = np.arange(length + 1) - 0.5
    padded = np.pad(shift / grid.voxel_mm[axis], [(0, 0), (0, 0), (1, 1)], mode="edge")
    landed = np.maximum.accumulate(edges + (padded[..., 1:] + padded[..., :-1]) / 2, axis=2)
    totals = np.pad(np.cumsum(values, axis=2, dtype=float), [(0, 0), (0, 0), (1, 0)])
    lines = zip(landed.reshape(-1, length + 1), totals.reshape(-1, length + 1), strict=True)
    seen = np.diff([np.interp(edges, where, total) for where, total in lines], axis=1)
    return np.moveaxis(seen.reshape(values.shape), 2, axis).astype(np.float32)


def with_noise(signal: np.ndarray, snr: float, rng: np.random.Generator) -> np.ndarray:
    """Rician noise, where a signal of 1 has this signal-to-noise ratio."""
    real, imaginary = rng.standard_normal((2, *signal.shape), np.float32) / np.float32(snr)
    return np.hypot(signal + real, imaginary)


def simulate_series(
    tissue: Tissue,
    table: Gradients,
    grid: Grid,
    events: list[Disturbance] | None = None,
    susceptibility: Volume | None = None,
    axis: int = 1,
    snr: float = 25.0,
    seed: int = 0,
) -> Volume:
    """A 4D scan. `table` is in world axes; `snr` is that of white matter at b = 0."""
    rng = np.random.default_rng(seed)
    data = np.empty((*grid.shape, len(table)), np.float32, order="F")
    for index in range(len(table)):
        event = events[index] if events else Disturbance(np.eye(4), np.zeros(9))
        image = tissue.signal(table.bvals[index], event.rigid[:3, :3].T @ table.directions[index])
        data[..., index] = with_noise(acquire(image, grid, axis, susceptibility, event), snr, rng)
    return Volume(data, grid.affine)


def crossing_signal(table: Gradients, axes: np.ndarray) -> np.ndarray:
    """(voxels, volumes) signals of equal fibres along `axes` (voxels, fibres, 3)."""
    cosines = axes @ table.directions.T
    return np.exp(-table.bvals * (RADIAL + (AXIAL - RADIAL) * cosines**2)).mean(axis=1)
