"""Head motion and eddy currents, estimated together.

As in Andersson and Sotiropoulos (2016), the volumes of a shell are aligned to a Gaussian-process
prediction from the others, so that differences of contrast are not taken for displacement. Here
all volumes of a shell are updated in one Gauss-Newton step, which accounts for each being part of
the others' predictions. Two weak priors settle what the images cannot: the head moves little
between neighbouring volumes, and eddy fields follow the gradient and vanish with it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from gyral.diffusion.gradients import Gradients
from gyral.diffusion.poses import HEAD_RADIUS_MM, Frame, Poses, Probe, motion_parameters
from gyral.diffusion.prediction import bands, brightness, fit_precision
from gyral.volume.align import align, parameter_matrix, sample_points, within_view
from gyral.volume.bspline import padded, values_and_gradients
from gyral.volume.filters import gaussian
from gyral.volume.image import Volume
from gyral.volume.morphology import dilate, erode

_LEVELS = ((4.0, 8_000), (2.0, 20_000), (0.8, 50_000))  # blur (sigma, mm) and sample points
_MARGIN_MM, _INSET_MM, _SHADING_MM = 6.0, 6.0, 8.0
_INDEPENDENT_POINTS = 2_000  # what the sample is worth against the priors: its errors correlate
_STEP_MM = 0.3  # typical motion between volumes; the prior has heavy tails
_EDDY_MM, _EDDY_SCATTER_MM = 3.0, 0.15
_SETTLED_MM = 0.02
_RIGID_UNITS = np.repeat([1.0, 1 / HEAD_RADIUS_MM], 3)  # so that all parameters are in mm


@dataclass(frozen=True)
class MotionProblem:
    frames: list[Frame]
    table: Gradients
    """In world axes, as acquired."""
    brain: Volume
    """A rough mask in the undistorted reference space, which is that of the first b = 0."""
    susceptibility: Volume | None = None
    iterations: int = 8
    align_shells: bool = True

    @property
    def region(self) -> Volume:
        return self.brain.like(dilate(self.brain.data, self.brain.voxel_mm, _MARGIN_MM))


def estimate_motion(problem: MotionProblem, start: Poses, only_finest: bool = False) -> Poses:
    """Refine `start`, which holds each series' rough position, for every volume."""
    poses = replace(start, rigid=start.rigid.copy(), eddy=start.eddy.copy())
    levels = _LEVELS[-1:] if only_finest else _LEVELS
    region = problem.region
    probes = [
        Probe(sample_points(region, region.data, count), poses, problem.susceptibility)
        for _, count in levels
    ]
    unweighted = np.flatnonzero(problem.table.unweighted)
    if len(unweighted) > 1:
        for (blur_mm, _), probe in zip(levels, probes, strict=True):
            _refine_band(problem, poses, unweighted, probe, blur_mm)
    brain = problem.brain.cropped(region.data, 3)
    everywhere = Probe(brain.grid.points(), poses, problem.susceptibility)
    core = erode(brain.data, brain.voxel_mm, _INSET_MM)

    def texture(members: np.ndarray) -> Volume:
        """The mean image over its local mean in the brain."""
        total = np.reshape(sum(everywhere.read(problem.frames[i], poses, i) for i in members), brain.shape)
        inside, sigma = brain.data.astype(np.float32), _SHADING_MM / brain.voxel_mm
        local = gaussian(total * inside, sigma) + 1e-4 * total.mean()
        return brain.like(total * (gaussian(inside, sigma) + 1e-4) / local)

    baseline = texture(unweighted)
    finest_mm = float(np.median(brain.voxel_mm))
    for band in bands(problem.table):
        for index, ((blur_mm, _), probe) in enumerate(zip(levels, probes, strict=True)):
            _refine_band(problem, poses, band, probe, blur_mm)
            if 0 < index < len(levels) - 1:
                continue
            if problem.align_shells:
                # Not at the brain's edge: the fluid there shows only at b = 0, and pulls by
                # millimetres when the slices end below.
                seen = _seen_by_all(problem, poses, everywhere, band).reshape(brain.shape)
                offset = align(
                    baseline,
                    texture(band),
                    mask=core & seen,
                    levels_mm=[finest_mm] if index or only_finest else [6.0, finest_mm],
                    samples=40_000,
                )
            else:
                nearest = unweighted[np.argmin(abs(unweighted - band[0]))]
                offset = np.linalg.inv(poses.rigid[band[0]]) @ poses.rigid[nearest]
            poses.rigid[band] = poses.rigid[band] @ offset
    return poses


def _seen_by_all(
    problem: MotionProblem, poses: Poses, probe: Probe, members: np.ndarray
) -> np.ndarray:
    """Judged from a few volumes spread over the band."""
    seen = np.ones(len(probe.points), bool)
    for index in members[:: max(len(members) // 3, 1)]:
        frame = problem.frames[index]
        points, _ = probe.locate(frame, poses, index)
        seen &= within_view(frame.image.shape, frame.image.affine, points)
    return seen


def _refine_band(
    problem: MotionProblem, poses: Poses, band: np.ndarray, probe: Probe, blur_mm: float
) -> None:
    """Align the band's volumes to each other, changing `poses` in place."""
    frames = [problem.frames[index] for index in band]
    splines = [padded(gaussian(f.image.data, blur_mm / f.image.voxel_mm)) for f in frames]
    weighted = not problem.table.unweighted[band[0]]
    terms = probe.terms if weighted else probe.terms[:, :0]
    _, series = np.unique([frame.series for frame in frames], return_inverse=True)
    for _ in range(problem.iterations):
        signal, slopes, seen = _read_band(frames, splines, series, poses, band, probe)
        table = poses.gradients_in_reference(problem.table)[band]
        levels = brightness(signal, table)
        signal /= levels[:, None]
        precision = fit_precision(signal, table)
        surprise = precision.astype(np.float32) @ signal
        # Student's t: voxels that no smooth signal explains (dropout, pulsation) count less.
        misfit = np.maximum(np.sum(surprise * signal, axis=0), 0) / (len(band) - 1)
        weights = 1 / (0.5 + 0.5 * misfit / max(misfit.mean(), 1e-12))
        roots = np.sqrt(weights * seen * _INDEPENDENT_POINTS / len(weights))

        sensitivities = []
        for number, slope in enumerate(slopes):
            members = np.flatnonzero(series == number)
            slope = slope / levels[members].sum()
            turn = poses.rigid[band[members[len(members) // 2]], :3, :3]
            in_head = slope @ turn
            torque = np.cross(probe.points - poses.centre, in_head) / HEAD_RADIUS_MM
            along = slope @ frames[members[0]].direction
            sensitivities.append(np.hstack([in_head, torque, along[:, None] * terms]))
        hessian, gradient = _normal_equations(
            np.array(sensitivities) * roots[:, None],
            surprise * roots,
            precision,
            series,
        )
        _add_priors(hessian, gradient, problem, poses, band, allow_jumps=blur_mm < _LEVELS[0][0])
        size = gradient.size
        step = -linalg.solve(hessian.reshape(size, size), gradient.ravel(), assume_a="sym")
        step = step.reshape(gradient.shape)
        for index, change in zip(band, step, strict=True):
            poses.rigid[index] @= parameter_matrix(change[:6] * _RIGID_UNITS, poses.centre)
        poses.eddy[band, : terms.shape[1]] += step[:, 6:]
        if np.abs(step).max() < _SETTLED_MM * max(blur_mm, 1):
            break


def _read_band(
    frames: list[Frame],
    splines: list[np.ndarray],
    series: np.ndarray,
    poses: Poses,
    band: np.ndarray,
    probe: Probe,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Corrected signals, each series' summed image gradient, and the points that all volumes saw.

    The summed gradient stands in for each volume's own, whose noise would bias the step.
    """
    signal = np.empty((len(band), len(probe.points)), np.float32)
    seen = np.ones(len(probe.points), bool)
    slopes = np.zeros((series.max() + 1, len(probe.points), 3))
    for row, (frame, spline) in enumerate(zip(frames, splines, strict=True)):
        points, stretch = probe.locate(frame, poses, band[row])
        to_voxel = np.linalg.inv(frame.image.affine)
        values, gradients = values_and_gradients(spline, to_voxel, points.astype(float))
        signal[row] = values * stretch
        slopes[series[row]] += stretch[:, None] * (gradients @ to_voxel[:3, :3])
        seen &= within_view(frame.image.shape, frame.image.affine, points)
    return signal, slopes, seen


def _normal_equations(
    sensitivities: np.ndarray, surprise: np.ndarray, precision: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian as (volume, parameter, volume, parameter) and the gradient."""
    products = np.array([[one.T @ other for other in sensitivities] for one in sensitivities])
    hessian = precision[:, :, None, None] * products[series[:, None], series]
    gradient = np.array([row @ sensitivities[s] for row, s in zip(surprise, series, strict=True)])
    return np.ascontiguousarray(hessian.transpose(0, 2, 1, 3)), gradient


def _add_priors(
    hessian: np.ndarray,
    gradient: np.ndarray,
    problem: MotionProblem,
    poses: Poses,
    band: np.ndarray,
    allow_jumps: bool,
) -> None:
    """Jumps are allowed only later: at first they would soak up the eddy currents' shifts."""
    count, table, frames = len(band), problem.table[band], [problem.frames[i] for i in band]
    series = np.array([frame.series for frame in frames])
    motion = motion_parameters(poses)[band] / _RIGID_UNITS
    differences = np.diff(np.eye(count), axis=0)
    variances = _STEP_MM**2 * np.diff(band) * np.where(np.diff(series), 1e4, 1)
    # The band as a whole has no position of its own: hold its mean, or the first b = 0, still.
    held = np.eye(count)[0] if table.unweighted[0] else np.full(count, 1 / count)
    for parameter in range(6):
        steps = differences @ motion[:, parameter]
        stiffness = differences.T / (variances + allow_jumps * steps**2) @ differences
        hessian[:, parameter, :, parameter] += stiffness + 1e7 * np.outer(held, held)
        gradient[:, parameter] += stiffness @ motion[:, parameter]
    if gradient.shape[1] == 6:
        return
    amplitudes = table.directions * np.sqrt(table.bvals / table.bvals.max())[:, None]
    # A gradient leaves the same field in every series; each turns it into a shift by its gain.
    gains = np.array([frame.gain for frame in frames])
    shared = np.outer(gains, gains) + 0.05 * (series[:, None] == series)
    covariance = _EDDY_MM**2 * amplitudes @ amplitudes.T * shared
    stiffness = np.linalg.inv(covariance + _EDDY_SCATTER_MM**2 * np.eye(count))
    for term in range(gradient.shape[1] - 6):
        hessian[:, 6 + term, :, 6 + term] += stiffness
        gradient[:, 6 + term] += stiffness @ poses.eddy[band, term]
