"""How well a measure tells people apart: intraclass correlations and the variability ratio."""

import numpy as np
from scipy import special

from gyral.stats.mixed import fit_reml, root_mean_squares


def intraclass_correlation(values: np.ndarray, form: str = "2,1") -> np.ndarray:
    """ICC and its 95 % limits, as three rows, from people by visits by features.

    The forms are those of Shrout and Fleiss (1979), the intervals of McGraw and Wong (1996).
    """
    n, k = values.shape[:2]
    centred = values - values.mean(axis=(0, 1), dtype=float)
    people, visits = centred.mean(axis=1, keepdims=True), centred.mean(axis=0, keepdims=True)
    between = k * (people**2).sum(axis=(0, 1)) / (n - 1)
    visit = n * (visits**2).sum(axis=(0, 1)) / (k - 1)
    df = n * (k - 1) if form[0] == "1" else (n - 1) * (k - 1)
    error = ((centred - people - visits * (form[0] != "1")) ** 2).sum(axis=(0, 1)) / df
    visit_share = k * (visit - error) / n if form[0] == "2" else 0

    def single(ratio: np.ndarray | float) -> np.ndarray:
        return (between - ratio * error) / (between + ratio * ((k - 1) * error + visit_share))

    with np.errstate(all="ignore"):
        icc, error_df = single(1.0), np.full(values.shape[2], float(df))
        if form[0] == "2":  # Satterthwaite's approximation for the mix of visit and error
            weight = k * icc / (n * (1 - icc))
            a, b = weight * visit, (1 + weight * (n - 1)) * error
            error_df = np.nan_to_num((a + b) ** 2 / (a**2 / (k - 1) + b**2 / df), nan=df)
        limits = [single(special.fdtri(n - 1, error_df, level)) for level in (0.975, 0.025)]
        result = np.array([icc, *limits])
        return k * result / (1 + (k - 1) * result) if form[-1] == "k" else result


def variability_ratio(
    values: np.ndarray, fixed: np.ndarray, people: np.ndarray, time: np.ndarray | None = None
) -> dict[str, float]:
    """The SD of people's intercepts (at time 0) over the residual SD (Tustison et al. 2021).

    Estimated by REML; the interval is Wald's, on the logarithm.
    """
    random = np.column_stack([np.ones(len(values)), *([] if time is None else [time])])
    person, unit = np.unique(people, return_inverse=True)[1], values.std()
    fixed, random = fixed / root_mean_squares(fixed), random / root_mean_squares(random)
    result = fit_reml(values / unit, fixed, random, person)
    if result is None:
        return dict.fromkeys(("ratio", "ci_low", "ci_high", "between_sd", "residual_sd"), np.nan)
    # statsmodels' parameter is the intercepts' variance in units of the residual variance.
    squared, index = result.cov_re[0, 0] / result.scale, fixed.shape[1]
    with np.errstate(all="ignore"):
        margin = np.exp(
            special.ndtri(0.975) * result.cov_params()[index, index] ** 0.5 / squared / 2
        )
    margin = margin if margin < 100 else np.nan  # no interval for a variance that is about zero
    ratio, residual_sd = squared**0.5, unit * result.scale**0.5
    return {
        "ratio": ratio,
        "ci_low": ratio / margin,
        "ci_high": ratio * margin,
        "between_sd": ratio * residual_sd,
        "residual_sd": residual_sd,
    }
