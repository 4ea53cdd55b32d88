"""The manual's page of options, made from their declarations."""

import json
from typing import Any

from pydantic import BaseModel

from gyral.settings.study import Settings

_LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def _values(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return ", or ".join(map(_values, schema["anyOf"]))
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{value}`" for value in schema.get("enum") or [schema["const"]])
    if "items" in schema:
        return f"list of {_values(schema['items'])}"
    limits = [f"{sign} {schema[key]}" for key, sign in _LIMITS.items() if key in schema]
    return " ".join([schema.get("format") or schema.get("type", "object"), *limits])


def _rows(options: BaseModel, prefix: str) -> list[str]:
    properties = type(options).model_json_schema()["properties"]
    defaults, rows = options.model_dump(mode="json"), []
    for name, value in options:
        if isinstance(value, BaseModel):
            rows += _rows(value, f"{prefix}{name}.")
        else:
            meaning = " ".join(properties[name]["description"].split()).replace("|", "\\|")
            default, values = json.dumps(defaults[name]), _values(properties[name])
            rows.append(f"| `{prefix}{name}` | `{default}` | {values} | {meaning} |")
    return rows


def options_page() -> str:
    lines = [
        "# Options",
        "",
        "Made by `gyral config --explain`. [Running](running.md#options) says how to set them.",
    ]
    for name, section in Settings():
        if isinstance(section, BaseModel):
            lines += ["", f"## {name}", "", Settings.model_fields[name].description or "", ""]
            lines += ["| Option | Default | Values | Meaning |", "|---|---|---|---|"]
            lines += _rows(section, f"{name}.")
    return "\n".join(lines) + "\n"
