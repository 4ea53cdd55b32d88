"""The Boutiques descriptor, made from the command line's own declarations."""

import argparse
from pathlib import Path
from typing import Any

from gyral import __version__
from gyral.dataset.files import read_json
from gyral.settings.brainsuite.spec import refuse_unknown

_NOT_INPUTS = ("help", "version", "bids_exec_spec", "invocation")


def _input(action: argparse.Action) -> dict[str, Any]:
    is_switch = action.nargs == 0
    kinds: dict[Any, str] = {int: "Number", float: "Number", Path: "File"}
    kind = "Flag" if is_switch else kinds.get(action.type, "String")
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": " ".join((action.help or "").replace("%%", "%").split()),
        "type": "String" if action.dest in ("out_dir", "QCdir") else kind,  # need not exist yet
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
    }
    if action.option_strings:
        entry["command-line-flag"] = action.option_strings[0]
    if action.nargs == "+":
        entry["list"] = True
    if action.type is int:
        entry["integer"] = True
    if choices := ("participant", "group") if action.dest == "level" else action.choices:
        entry["value-choices"] = list(choices)
    return entry


def describe(parser: argparse.ArgumentParser) -> dict[str, Any]:
    shown = (action for action in parser._actions if action.help != argparse.SUPPRESS)
    inputs = [_input(action) for action in shown if action.dest not in _NOT_INPUTS]
    return {
        "name": "gyral",
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["gyral", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "derivatives", "name": "Derivatives", "path-template": "[OUT_DIR]"}
        ],
        "suggested-resources": {"cpu-cores": 2, "ram": 8},
        "custom": {"BIDSAppSpecVersion": "0.1.0"},
    }


def invocation_arguments(descriptor: dict[str, Any], path: Path) -> list[str]:
    """The command line that a Boutiques invocation file stands for."""
    invocation = refuse_unknown(path, read_json(path), {e["id"]: e for e in descriptor["inputs"]})
    words = []
    for entry in descriptor["inputs"]:
        value = invocation.get(entry["id"])
        if value is not None and value is not False:
            words += [entry["command-line-flag"]] if entry["optional"] else []
            words += (
                [] if value is True else map(str, value if isinstance(value, list) else [value])
            )
    return words
