"""Corrections for multiple tests that need only the p-values. They equal R's p.adjust."""

import numpy as np

from gyral.errors import InputError

MAX_HOMMEL_TESTS = 20_000
_STATSMODELS_NAMES = {"fdr": "fdr_bh", "by": "fdr_by", "hochberg": "simes-hochberg"}


def adjust_p(p: np.ndarray, method: str) -> np.ndarray:
    """NaN marks a test that was not made, and does not count."""
    from statsmodels.stats.multitest import multipletests

    adjusted, tested = np.array(p, float), np.isfinite(p)
    if method == "hommel" and tested.sum() > MAX_HOMMEL_TESTS:
        raise InputError(
            f"Hommel's correction would take hours for {tested.sum()} tests. Use hochberg, which "
            "gives nearly the same on maps, or max-t."
        )
    if method != "none" and tested.any():
        name = _STATSMODELS_NAMES.get(method, method)
        adjusted[tested] = multipletests(p[tested], method=name)[1]
    return adjusted
