"""Okabe and Ito's colours, which stay apart for colour-blind readers, and shared axis work."""

from typing import Any

from matplotlib.ticker import FuncFormatter, MaxNLocator

from bilevel.arrays import Ints

BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PRICE = "price (\\$/MWh)"


def literal(text: str) -> str:
    """Text in which matplotlib finds no mathematics."""
    return text.replace("$", "\\$")


def label_positions(axes: Any, names: Ints, title: str) -> None:
    """Name the x positions 0, 1, ... with as many ticks as stay readable."""
    axes.xaxis.set_major_locator(MaxNLocator(30 if len(names) <= 30 else 20, integer=True))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda at, _: str(names[int(at)]) if 0 <= at < len(names) else "")
    )
    axes.set_xlim(-0.7, len(names) - 0.3)
    axes.set_xlabel(title)


def finish(axes: Any, label: str) -> None:
    axes.set_ylabel(label)
    axes.grid(axis="y", alpha=0.3)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
