"""max-T and TFCE side by side with nilearn's permuted_ols, on the same simulated maps.

python benchmarks/stats_permutation.py [--threads 2] [--people 100] [--max-t 2000] [--tfce 40]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import nibabel as nb
import numpy as np
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage
from threadpoolctl import threadpool_limits

from gyral.reference import template
from gyral.stats import freedman_lane, glm, permutation
from gyral.stats.features import Budget, Features
from gyral.stats.hypothesis import make_hypothesis
from gyral.stats.layout import Layout, Voxels
from gyral.stats.shuffles import shuffles_for
from gyral.volume.resample import resample


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    return work(*arguments), time.perf_counter() - wall, time.process_time() - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--people", type=int, default=100)
    parser.add_argument("--max-t", type=int, default=2000, help="permutations")
    parser.add_argument("--tfce", type=int, default=40, help="permutations")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    random, grid = np.random.default_rng(0), template.MAP_GRID.with_voxel_size(2)
    grey = resample(template.tissue_priors(), grid).data[..., 0]
    mask = grey > 0.2 * grey.max()
    design = np.column_stack([random.normal(size=(options.people, 3)), np.ones(options.people)])
    blob = np.exp(-((grid.points() - (-26, -20, -16)) ** 2).sum(axis=-1) / 128)[mask]
    fields = (random.standard_normal(grid.shape, np.float32) for _ in design)
    data = np.array([ndimage.gaussian_filter(field, 1.7)[mask] for field in fields])
    data = (data / data.std() + 0.6 * design[:, :1] * blob).astype(np.float32)
    masker = NiftiMasker(nb.Nifti1Image(mask.astype(np.uint8), grid.affine)).fit()
    print(f"{options.people} people, {mask.sum()} voxels, {options.threads} threads")

    def ours(count: int, tfce: bool) -> tuple[np.ndarray, np.ndarray]:
        hypothesis = make_hypothesis(design, np.eye(4)[0])
        features, budget = Features.from_array(data), Budget(options.threads, 3 * 10**9)
        score = permutation.max_score(1, "two-sided")
        if tfce:
            neighbours = Layout((Voxels(grid, np.flatnonzero(mask)),)).neighbours(6)
            score = permutation.tfce_score(neighbours, 1, "two-sided")
        with threadpool_limits(1):
            fits = features.map(
                lambda piece, _: glm.fit(hypothesis, hypothesis.rows(piece)), budget
            )
            statistic = freedman_lane.shuffled_statistic(hypothesis, features, budget)
            moves = shuffles_for(hypothesis, count + 1, 0)
            result = permutation.permutation_test(statistic, moves, score, budget)
        return glm.join_fits(fits).statistic, result.p_corrected

    def theirs(count: int, tfce: bool) -> tuple[np.ndarray, np.ndarray]:
        with threadpool_limits(options.threads):
            result = permuted_ols(
                design[:, :1],
                data,
                design[:, 1:3],
                n_perm=count,
                random_state=0,
                n_jobs=options.threads,
                masker=masker,
                tfce=tfce,
            )
        return result["t"][0], 10 ** -result["logp_max_tfce" if tfce else "logp_max_t"][0]

    for name, count in (("max-T", options.max_t), ("TFCE", options.tfce)):
        (t, p), wall, cpu = timed(ours, count, name == "TFCE")
        (their_t, their_p), their_wall, their_cpu = timed(theirs, count, name == "TFCE")
        # nilearn's workers are other processes, whose CPU time is not counted.
        by_cpu = f" ({cpu:.1f} and {their_cpu:.1f} s of CPU: {their_cpu / cpu:.1f} times)"
        # nilearn's TFCE is a sum over steps that depend on each map's peak, not the integral.
        agreement = f", corrected p within {np.abs(p - their_p).max():.2f}" * (name == "max-T")
        print(
            f"{name}, {count} permutations: {wall:.1f} s against {their_wall:.1f} s, "
            f"{their_wall / wall:.1f} times as fast{by_cpu * (options.threads == 1)}; t within "
            f"{np.abs(t - their_t).max():.1g}{agreement}"
        )


if __name__ == "__main__":
    main()
