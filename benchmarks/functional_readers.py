"""Whether nilearn and Connectome Workbench read every BOLD output as it is.

python benchmarks/functional_readers.py OUT
"""

import argparse
import subprocess
from pathlib import Path

import numpy as np
from nilearn.interfaces.fmriprep import load_confounds

STRATEGIES = [
    {"strategy": ("motion", "wm_csf", "global_signal"), "motion": "full", "wm_csf": "full"},
    {"strategy": ("motion", "scrub")},
    *(
        {"strategy": ("high_pass", "compcor"), "compcor": kind}
        for kind in ("anat_combined", "anat_separated", "temporal", "temporal_anat_combined")
    ),
]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", type=Path)
out = parser.parse_args().out

for ending in ("desc-preproc_bold.nii.gz", "den-91k_bold.dtseries.nii"):
    for path in sorted(out.glob(f"sub-*/func/*_{ending}")):
        tables = [load_confounds(str(path), **strategy)[0] for strategy in STRATEGIES]
        finite = all(np.isfinite(table.to_numpy(float)).all() for table in tables)
        print(f"{path.name}: {[table.shape[1] for table in tables]} columns, finite: {finite}")
for path in sorted(out.glob("sub-*/func/*.dtseries.nii")):
    command = ["wb_command", "-file-information", path, "-only-number-of-maps"]
    answer = subprocess.run(command, check=True, capture_output=True, text=True)
    print(f"{path.name}: {answer.stdout.strip()} maps {answer.stderr.strip()}")
