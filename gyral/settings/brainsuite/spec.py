"""Reading one section of a spec as BrainSuite writes it: 0/1 for switches, "" for unset."""

import difflib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gyral.errors import UsageError

log = logging.getLogger(__name__)


def is_spec(content: Mapping[str, Any]) -> bool:
    return "BrainSuite" in content


def refuse_unknown(source: Path | str, given: Any, known: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise UsageError(f"{source} must be a JSON object with keys such as {next(iter(known))}.")
    for key in given.keys() - known.keys():
        nearest = difflib.get_close_matches(key, known, n=1, cutoff=0)[0]
        raise UsageError(f'{source}: unknown key "{key}" (did you mean "{nearest}"?).')
    return given


class Section:
    """Values are checked only when asked for, since unused keys hold stale ones."""

    def __init__(self, path: Path, name: str, given: Any, defaults: Mapping[str, Any]) -> None:
        self.source, self.defaults = f"{path}, {name}", defaults
        self.given = {
            k: v for k, v in refuse_unknown(self.source, given, defaults).items() if v != ""
        }

    def __getitem__(self, key: str) -> Any:
        return self.given.get(key, self.defaults[key])

    def refuse(self, key: str, expected: str) -> UsageError:
        return UsageError(f'{self.source}: "{key}" is {self[key]!r}; it must be {expected}.')

    def required(self, key: str) -> Any:
        if self[key] in ("", []):
            raise self.refuse(key, "set")
        return self[key]

    def number(self, key: str) -> float:
        try:
            return float(self[key])
        except (TypeError, ValueError):
            raise self.refuse(key, "a number") from None

    def choice(self, key: str, meanings: Mapping[str, Any]) -> Any:
        if (text := str(self[key]).lower()) not in meanings:
            raise self.refuse(key, "one of " + ", ".join(meanings))
        return meanings[text]

    def is_on(self, key: str) -> bool:
        return self.choice(key, {"0": False, "1": True, "false": False, "true": True})

    def names(self, key: str) -> list[str]:
        values = self[key] if isinstance(self[key], list) else [self[key]]
        return [str(value) for value in values if value != ""]

    def path(self, key: str) -> str:
        """BrainSuite takes a relative path from the current folder."""
        return str(Path(str(self.required(key))).absolute())

    def notice(self, key: str, text: str) -> None:
        log.warning('%s: "%s" is %r. %s', self.source, key, self[key], text)

    def is_default(self, key: str) -> bool:
        try:
            return float(self[key]) == float(self.defaults[key])
        except (TypeError, ValueError):
            return self[key] == self.defaults[key]

    def notice_unused(self, reasons: Mapping[str, str]) -> None:
        for key in self.given:
            if key in reasons and not self.is_default(key):
                self.notice(key, f"It has no effect: {reasons[key]}.")
