"""Print the default options, their JSON Schema, or a checked config file."""

import json
from pathlib import Path

from bids_app.arguments import Parser
from gyral.settings.manual import options_page
from gyral.settings.model import ModelFile
from gyral.settings.study import Settings, with_file


def main(argv: list[str]) -> int:
    parser = Parser("gyral config", __doc__)
    choice = parser.add_mutually_exclusive_group()
    add = choice.add_argument
    add("file", nargs="?", type=Path, help="A config to check and print with all defaults.")
    add("--schema", action="store_true", help="The JSON Schema of a config file.")
    add("--model-schema", action="store_true", help="The JSON Schema of a group model file.")
    add("--explain", action="store_true", help="Every option with its meaning, as Markdown.")
    parser.add_argument(
        "--out-dir",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="The output folder, where a BrainSuite spec with skipBSE has its masks.",
    )
    given = parser.parse_args(argv)
    if given.explain:
        print(options_page(), end="")
        return 0
    if given.schema or given.model_schema:
        content = (Settings if given.schema else ModelFile).model_json_schema()
    else:
        content = (
            with_file(Settings(), given.file, given.out_dir.absolute())
            if given.file
            else Settings()
        ).model_dump(mode="json")
    print(json.dumps(content, indent=2))
    return 0
