"""The files that make an output folder a BIDS derivatives dataset."""

import platform
import re
from functools import cache
from importlib import metadata
from pathlib import Path

from gyral import __version__
from gyral.dataset.files import read_json, write_json, write_text
from gyral.dataset.records import FORMAT_VERSION, read_stamped
from gyral.errors import OutputError

# Outputs that BIDS has no rule for yet.
_NOT_IN_BIDS = (
    "*.html logs log figures group reviews *_xfm.* *_hemi-[LR]_* *_space-fsLR_* *_morph.* "
    "*_volumes.* *_terms.txt *_dwiref.* *_dwimap.* *_boldref.* *_timeseries.* *_relmat.* "
    "*_streamlines.* *_boldmap.* *.bval *.bvec longitudinal *_desc-DiReCT_thickness.*"
).split()
_LIBRARIES = (
    "dipy formulaic nibabel nilearn nipype numba numpy pandas pybids scikit-image "
    "scikit-learn scipy statsmodels tfce"
).split()


@cache
def software_versions() -> dict[str, str]:
    versions = {"gyral": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _LIBRARIES}


def check_outside_input(folder: Path, bids_dir: Path) -> None:
    """Within the dataset, only derivatives/ may be written to."""
    inside, root = folder.resolve(), bids_dir.resolve()
    if inside.is_relative_to(root) and not re.match(
        r"derivatives/.", inside.relative_to(root).as_posix()
    ):
        raise OutputError(
            f"{folder} is part of the input dataset; choose a folder outside it, "
            f"or {bids_dir / 'derivatives' / 'gyral'}."
        )


def prepare_output(bids_dir: Path, out_dir: Path) -> None:
    """Create the folder and describe it; another program's dataset is never overwritten."""
    check_outside_input(out_dir, bids_dir)
    path = out_dir / "dataset_description.json"
    if earlier := read_stamped(path):
        if not any(maker.get("Name") == "gyral" for maker in earlier.get("GeneratedBy", [])):
            raise OutputError(f"{out_dir} holds a dataset that gyral did not make; choose another.")
        return
    description = {
        "Name": read_json(bids_dir / path.name).get("Name") or bids_dir.name,
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "gyral", "Version": __version__}],
        "FormatVersion": FORMAT_VERSION,
    }
    try:
        write_text(out_dir / ".bidsignore", "\n".join(_NOT_IN_BIDS) + "\n")
        write_json(path, description)
    except OSError as error:
        raise OutputError(f"{out_dir} cannot be written to ({error.strerror}).") from None
