"""Okabe and Ito's colours, which stay apart for colour-blind readers, and shared axis work."""

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bilevel.arrays import Floats, Ints

BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, YELLOW = "#CC79A7", "#56B4E9", "#F0E442"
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


def rounded(values: Any) -> Floats:
    """Prices and money without the rounding errors that an axis would magnify."""
    return np.round(values, 6) + 0.0


def price_range(prices: Floats, is_trimmed: bool) -> tuple[float, float, str]:
    """The ends of a colour scale, and on which sides prices lie beyond it.

    Among many prices, a few extreme ones would leave all the others one colour.
    """
    known = prices[np.isfinite(prices)] if np.isfinite(prices).any() else np.zeros(1)
    low, high = np.percentile(known, (2, 98) if is_trimmed else (0, 100))
    low, high = (low, high) if high - low > 1e-3 else (low - 1, high + 1)
    beyond = ("neither", "min", "max", "both")[(known.min() < low) + 2 * (known.max() > high)]
    return float(low), float(high), beyond


def finish(axes: Any, label: str) -> None:
    axes.set_ylabel(label)
    axes.grid(axis="y", alpha=0.3)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
