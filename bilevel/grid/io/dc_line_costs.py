"""A DC line with a piecewise-linear cost, as parallel lines with linear ones."""

import numpy as np

from bilevel.grid.checks import curve_lines
from bilevel.grid.io.assemble import Rows


def with_curves_as_segments(lines: Rows, warnings: list[str]) -> Rows:
    """`lines` without their column `cost_curve`. Each keeps its first segment, and the others
    follow the last row. The cost is convex, so the market fills them in order."""
    columns = {name: list(values) for name, values in lines.columns.items()}
    origins = list(range(len(lines.in_service)))
    for at, curve in enumerate(columns.pop("cost_curve")):
        low, high = columns["p_min_mw"][at], columns["p_max_mw"][at]
        if not (curve and lines.in_service[at] and low <= high):
            continue
        slopes, intercepts, kinks = curve_lines(curve)
        first = int(np.searchsorted(kinks, low, side="right"))
        ends = [*kinks[(low < kinks) & (kinks < high)], high]
        columns["p_max_mw"][at], columns["cost_linear"][at] = ends[0], slopes[first]
        columns["cost_constant"][at] = intercepts[first]
        for part, width in enumerate(np.diff(ends), 1):
            own = {"p_min_mw": 0.0, "p_max_mw": width, "cost_linear": slopes[first + part]}
            own |= {"cost_constant": 0.0, "loss_mw": 0.0, "name": ""}
            for name, values in columns.items():
                values.append(own.get(name, values[at]))
            origins.append(at)
        if added := [str(row) for row, origin in enumerate(origins, 1) if origin == at][1:]:
            warnings.append(
                f"DC line row {at + 1} has a piecewise-linear cost, so its flow is shared with a "
                f"row for each further segment: {', '.join(added)}."
            )
    arrays = {name: one if name == "name" else np.array(one) for name, one in columns.items()}
    return Rows(arrays, lines.in_service[origins], lambda index: lines.place(origins[index]))
