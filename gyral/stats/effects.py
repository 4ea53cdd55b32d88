"""Effect sizes with 95 % intervals, which are not corrected for multiple tests."""

import numpy as np
from scipy import special

from gyral.stats.glm import Fit

_Z = 1.959963984540054


def effect_sizes(
    fit: Fit, two_groups: bool = False, standardise: bool = True
) -> dict[str, np.ndarray]:
    """For t: the effect's interval, the partial correlation and, for two groups, Cohen's d."""
    with np.errstate(all="ignore"):
        if fit.rank > 1:
            return {}
        error = np.abs(fit.effect / fit.statistic)
        margin = special.stdtrit(fit.df, 0.975) * error
        sizes = {"se": error, "ci_low": fit.effect - margin, "ci_high": fit.effect + margin}
        if standardise:
            # Fisher's z has variance 1 / (n - 3 - covariates), which is 1 / (df - 1).
            z, z_margin = np.arctanh(fit.partial_r), _Z / np.sqrt(np.maximum(fit.df - 1, 0))
            sizes |= {"r": fit.partial_r}
            sizes |= {"r_low": np.tanh(z - z_margin), "r_high": np.tanh(z + z_margin)}
        if standardise and two_groups:
            d = fit.effect / fit.residual_sd
            d_margin = _Z * np.sqrt((error / fit.residual_sd) ** 2 + d**2 / (2 * fit.df))
            sizes |= {"d": d, "d_low": d - d_margin, "d_high": d + d_margin}
    return sizes


def eta_squared_interval(f: float, rank: int, df: float) -> tuple[float, float]:
    """Partial eta squared, by inverting the noncentral F distribution (Steiger 2004)."""

    def limit(probability: float) -> float:
        if not np.isfinite(f):
            return np.nan
        if special.fdtr(rank, df, f) <= probability:
            return 0.0
        noncentrality = special.ncfdtrinc(rank, df, probability, f)
        if not 0 <= noncentrality < 1e4:  # past the solver's range, where F is nearly normal
            spread = np.sqrt(4 * rank * f + 2 * (rank * f) ** 2 / df)
            noncentrality = max(rank * f - special.ndtri(probability) * spread, 0)
        return float(noncentrality / (noncentrality + rank + df + 1))

    return limit(0.975), limit(0.025)
