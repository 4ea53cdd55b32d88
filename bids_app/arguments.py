"""The command line of the two analysis levels."""

import argparse
import ast
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NoReturn, get_args

from gyral import __version__
from gyral.errors import UsageError
from gyral.settings.run import Pipeline, RunOptions


class UnknownLevelError(UsageError):
    exit_code = 17


class Parser(argparse.ArgumentParser):
    """Takes no abbreviated flags, and exits with the execution specification's code."""

    def __init__(self, prog: str, description: str | None, **more: Any) -> None:
        super().__init__(prog, description=description, allow_abbrev=False, **more)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`.")


@dataclass(frozen=True)
class Request:
    bids_dir: Path
    out_dir: Path
    level: str
    subjects: list[str] = field(default_factory=list)
    sessions: list[str] = field(default_factory=list)
    config: Path | None = None
    flags: dict[str, Any] = field(default_factory=dict)
    """Options given on the command line, nested as in a config file."""
    model: Path | None = None
    dry_run: bool = False
    rerun: list[str] = field(default_factory=list)


@cache
def subcommands() -> dict[str, str]:
    """The first docstring line of each, read without importing it."""
    return {
        path.stem.replace("_", "-"): (ast.get_docstring(ast.parse(path.read_bytes())) or "").split(
            "\n"
        )[0]
        for path in sorted(Path(__file__).with_name("commands").glob("[!_]*.py"))
    }


def _add_run_option(group: Any, name: str, *aliases: str, **how: Any) -> None:
    text = (RunOptions.model_fields[name].description or "").replace("%", "%%")
    flag = "--" + name.replace("_", "-")
    group.add_argument(flag, *aliases, dest=name, default=None, help=text, **how)


def build_parser() -> Parser:
    listing = "\n".join(f"  gyral {name:<15}{text}" for name, text in subcommands().items())
    parser = Parser(
        "gyral",
        "From a BIDS study to group statistics and reports.",
        usage="gyral BIDS_DIR OUT_DIR {participant,group} [options]",
        epilog=f"other commands, each with --help:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR", type=Path, help="The study; it is only read.")
    add("out_dir", metavar="OUT_DIR", type=Path, help="Where the derivatives go.")
    add("level", metavar="LEVEL", help="participant, then group.")
    add("-v", "--version", action="version", version=f"gyral {__version__}")

    group = parser.add_argument_group("what to run")
    add = group.add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add(
        "--participant-label",
        "--participant_label",
        dest="subjects",
        metavar="ID",
        **many,
        help="These participants only, with or without sub-.",
    )
    add(
        "--session-label",
        "--session_label",
        dest="sessions",
        metavar="ID",
        **many,
        help="These sessions only, with or without ses-.",
    )
    _add_run_option(group, "stages", nargs="+", metavar="{" + ",".join(get_args(Pipeline)) + "}")
    add("--anat-only", action="store_true", help="The same as --stages anatomy surface.")
    add("--model", type=Path, metavar="FILE", help="Group level: the analyses to fit.")
    add("--dry-run", action="store_true", help="Print what would run and why; open no image.")
    add(
        "--rerun",
        metavar="NAME",
        **many,
        help="Run these finished stages or pipelines again, and all that follows from them.",
    )

    group = parser.add_argument_group("options (`gyral config` lists them all)")
    add = group.add_argument
    add("--config", type=Path, metavar="FILE", help="The study's options, as JSON.")
    _add_run_option(group, "participant_configs", metavar="DIR")
    add("--set", metavar="NAME=VALUE", **many, help="Any option, as in surface.enabled=false.")

    group = parser.add_argument_group("resources")
    _add_run_option(group, "nprocs", type=int, metavar="N")
    _add_run_option(group, "mem_gb", type=float, metavar="N")
    _add_run_option(group, "work_dir", "-w", metavar="DIR")
    _add_run_option(group, "keep_work", action="store_true")
    _add_run_option(group, "plugin", metavar="NAME")
    return parser


def parse_arguments(argv: list[str]) -> Request:
    given = build_parser().parse_args(argv)
    from gyral.settings.study import merged, parse_assignments

    if given.level not in ("participant", "group"):
        raise UnknownLevelError(f"the level is participant or group, not {given.level}.")
    if given.model and given.level != "group":
        raise UsageError("--model belongs to the group level.")
    if given.anat_only:
        if set(given.stages or ()) - {"anatomy", "surface"}:
            raise UsageError("--anat-only contradicts --stages; give one of them.")
        given.stages = given.stages or ["anatomy", "surface"]
    run = {k: v for k, v in vars(given).items() if k in RunOptions.model_fields and v is not None}
    return Request(
        bids_dir=given.bids_dir.absolute(),
        out_dir=given.out_dir.resolve(),
        level=given.level,
        subjects=[label.removeprefix("sub-") for label in given.subjects],
        sessions=[label.removeprefix("ses-") for label in given.sessions],
        config=given.config,
        flags=merged(parse_assignments(given.set), {"run": run}),
        model=given.model,
        dry_run=given.dry_run,
        rerun=given.rerun,
    )
