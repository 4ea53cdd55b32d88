"""Colours and chart styling that all figures share."""

from typing import Any

# Okabe & Ito 2008: told apart under all common forms of colour blindness.
BLUE, ORANGE, GREEN, PINK = "#0072b2", "#e69f00", "#009e73", "#cc79a7"
SKY, VERMILION, YELLOW = "#56b4e9", "#d55e00", "#f0e442"
ON_WHITE = (BLUE, VERMILION, GREEN, PINK, ORANGE, SKY)
ON_BLACK = (ORANGE, SKY, YELLOW, PINK, GREEN, VERMILION)


def new_chart(
    width_in: float, height_in: float, rows: int = 1, columns: int = 1, **grid: Any
) -> Any:
    """A Matplotlib figure and its axes, made without pyplot, so that no display is needed."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width_in, height_in), dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, **grid)
    for panel in figure.axes:
        panel.set_prop_cycle(color=ON_WHITE)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes
