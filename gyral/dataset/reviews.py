"""Reviewers' decisions: one small file per participant, so that two never write the same one."""

import re
from datetime import UTC, datetime
from pathlib import Path

from gyral.dataset.files import write_json
from gyral.dataset.records import FORMAT_VERSION, Record, read_stamped
from gyral.errors import InputError

FOLDER = "reviews"


def save_review(out_dir: Path, participant_id: str, exclude: bool, note: str) -> Record:
    if not re.fullmatch(r"sub-[\w+]+", participant_id):
        raise InputError(f"{participant_id!r} is not a participant id; write it as sub-<label>.")
    review = {
        "FormatVersion": FORMAT_VERSION,
        "exclude": exclude,
        "note": note,
        "saved": datetime.now(UTC).isoformat(timespec="seconds"),
    }
    write_json(out_dir / FOLDER / f"{participant_id}.json", review)
    return review


def read_reviews(out_dir: Path) -> dict[str, Record]:
    paths = sorted((out_dir / FOLDER).glob("sub-*.json"))
    return {path.stem: review for path in paths if (review := read_stamped(path))}


def read_exclusions(out_dir: Path) -> dict[str, str]:
    """The note of each excluded participant, by id (sub-<label>)."""
    return {
        name: review["note"] for name, review in read_reviews(out_dir).items() if review["exclude"]
    }
