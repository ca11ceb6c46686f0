"""`plot`: the pictures of each kind of result. Needs the extra `plot`."""

from pathlib import Path
from typing import Any

from bilevel.errors import InputError, import_extra
from bilevel.files.atomic import whole_file
from bilevel.files.text import PathLike

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_plot_file(path: PathLike) -> None:
    """Raise now what saving a plot to `path` would raise after a long solve."""
    import_extra("matplotlib", "plot", "Plotting")
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot write {path}: a plot's name ends in {', '.join(_SUFFIXES)}")


def plot(
    result: Any,
    kind: str | None = None,
    *,
    scenario: int = 0,
    period: int | str | None = None,
    charge: int = 0,
    path: PathLike | None = None,
) -> Any:
    """A matplotlib figure of `result`, which is also written to `path` if that is given.

    Args:
        kind: one picture instead of the result's usual set. An OPF has `network` and `prices`,
            and over several periods `dispatch`, `storage` and `hourly_prices` too. A
            study has those after its decision, `welfare`, and `history`, which the result of
            `solve` has too. A pricing study also has `charges` and, on request, `profile`. A
            comparison has `comparison`; an evaluation has `scenarios`; a `Profile` has `profile`.
        scenario: which of a study's scenarios to draw, from 0.
        period: the label of the period for `network` and `prices`; by default the most congested.
        charge: along which charge a pricing study's `profile` runs, from 0.
    """
    check_plot_file("figure.png" if path is None else path)
    from bilevel.report.plots.figures import figure_of

    figure = figure_of(result, kind, scenario, charge, period)
    if path is not None:
        with whole_file(path) as draft:
            figure.savefig(draft, dpi=130)
    return figure
