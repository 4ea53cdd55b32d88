"""The six intraclass correlations against those of pingouin, which must be installed.

python benchmarks/reliability_peer.py DATA_DIR

The Kirby21 table does not say which scans are pairs, so each region's two sides are the raters.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pingouin

from gyral.stats.reliability import intraclass_correlation

FORMS = ("1,1", "2,1", "3,1", "1,k", "2,k", "3,k")  # in pingouin's order

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    table = pd.read_csv(parser.parse_args().data / "group/kirby/antsThickness.csv").dropna()
    gaps = []
    for left in table.filter(regex="^left").columns:
        sides = table[["Subject", left, left.replace("left", "right", 1)]]
        theirs = pingouin.intraclass_corr(sides.melt("Subject"), "Subject", "variable", "value")
        ratings = sides.iloc[:, 1:].to_numpy()[..., None]
        gaps.append([intraclass_correlation(ratings, form)[0, 0] for form in FORMS] - theirs.ICC)
    print(
        f"pingouin {pingouin.__version__}, {len(table)} scans, {len(gaps)} regions: "
        f"the largest difference is {np.abs(gaps).max():.1e}"
    )
