"""Saving the figures of a group report: a PNG for the page, and a PDF for publication."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Picture:
    path: Path
    title: str
    caption: str = ""


def save_figure(figure: Any, path: Path, title: str, caption: str = "") -> Picture:
    from matplotlib import rc_context
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        text.set_parse_math(False)  # a $ in a table's text is a dollar sign
    figure.savefig(path.with_suffix(".png"), dpi=110)
    figure.set_layout_engine("none")  # laid out once is enough
    with rc_context({"pdf.fonttype": 42}):  # text that journals and editors can edit
        figure.savefig(path.with_suffix(".pdf"), dpi=300)
    return Picture(path.with_suffix(".png"), title, caption)


def shortened(text: str, length: int = 42) -> str:
    return text if len(text) <= length else text[: length - 1] + "\u2026"
