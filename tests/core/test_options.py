"""Every option is documented, reaches a step, and is read there."""

import contextlib
import re
from pathlib import Path

import pytest
from pydantic import BaseModel

from bids_app.main import main
from gyral.settings.base import option_names
from gyral.settings.study import Settings, with_file

ROOT = Path(__file__).parents[2]


def leaves(options, prefix=""):
    for name, value in options:
        assert type(options).model_fields[name].description, f"{prefix}{name} has no docstring"
        if isinstance(value, BaseModel):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name


def test_every_option_is_documented_and_read():
    assert "run.nprocs" in list(leaves(Settings()))
    folders = [ROOT / name for name in ("bids_app", "workflows", "gyral")]
    files = [p for folder in folders for p in folder.rglob("*.py") if "settings" not in p.parts]
    read = set(re.findall(r"\.(\w+)", "".join(path.read_text() for path in files)))
    unread = [name for name in option_names(Settings) if name.rpartition(".")[2] not in read]
    assert unread == ["format_version"]


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("config --explain", "docs/options.md"),
        ("config --schema", "configs/config.schema.json"),
        ("config --model-schema", "configs/model.schema.json"),
        ("--bids-exec-spec", "configs/boutiques.json"),
    ],
)
def test_generated_files_are_current(capsys, words, name):
    with contextlib.suppress(SystemExit):
        main(words.split())
    assert capsys.readouterr().out == (ROOT / name).read_text(), "run scripts/generate"


def test_presets_and_printed_defaults_load(tmp_path, capsys):
    presets = [
        p for p in (ROOT / "configs").glob("*.json") if '"config.schema.json"' in p.read_text()
    ]
    assert presets and all(with_file(Settings(), path, tmp_path) != Settings() for path in presets)
    assert main(["config"]) == 0
    (tmp_path / "all.json").write_text(capsys.readouterr().out)
    assert (
        with_file(Settings(), tmp_path / "all.json", tmp_path).model_dump()
        == Settings().model_dump()
    )
