"""Results as the terminal shows them: the headline first, and long tables cut short."""

from collections.abc import Callable, Mapping, Sequence
from textwrap import fill
from typing import Any

from bilevel.records import Record, cell

_ROWS = 30
_DEVICES = {
    "Storage": (
        "storage",
        {"row": "row", "bus": "bus", "charge_mw": "charge, MW", "discharge_mw": "discharge, MW"}
        | {"level_mwh": "level, MWh"},
    ),
    "DC lines": (
        "dc_lines",
        {"from_bus": "from", "to_bus": "to", "flow_mw": "sent, MW", "delivered_mw": "delivered"},
    ),
    "Bids served": ("bids", {"row": "row", "bus": "bus", "p_mw": "MW"}),
}
BASES = {
    "convex": "global: the market is convex",
    "lagrangian": "global: the Lagrangian is convex",
    "global_solve": "global: a global solver agrees",
    "local": "local only: the Lagrangian is not convex",
}


def table(
    title: str,
    rows: Sequence[Record],
    columns: Mapping[str, str],
    importance: Callable[[Record], float] | None = None,
) -> str:
    """`columns` maps keys to headings. Of too many rows, the most important are shown."""
    if not rows:
        return ""
    columns = _with_names(columns, rows)
    shown = list(range(len(rows)))
    if len(rows) > _ROWS:
        shown = sorted(
            sorted(shown, key=lambda at: -importance(rows[at]) if importance else at)[:_ROWS]
        )
        title += f" ({_ROWS} of {len(rows)}; --json or --out gives all)"
    lines = [
        list(columns.values()),
        *([_short(cell(rows[at][key])) for key in columns] for at in shown),
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    body = (
        "  ".join(text.rjust(width) for text, width in zip(line, widths, strict=True))
        for line in lines
    )
    return "\n  ".join([title, *body])


def _with_names(columns: Mapping[str, str], rows: Sequence[Record]) -> Mapping[str, str]:
    """`columns`, with the source's names after the number that they go with, if they add to it."""
    key = next((key for key in columns if key in ("row", "bus", "to_bus")), None)
    if key is None or all(row.get("name") in (None, "", str(row[key])) for row in rows):
        return columns
    pairs = list(columns.items())
    pairs.insert(list(columns).index(key) + 1, ("name", "name"))
    return dict(pairs)


def warnings_text(result: Record) -> str:
    lines = [
        fill(one, 100, initial_indent="  ", subsequent_indent="    ") for one in result["warnings"]
    ]
    return "\n".join(["Warnings", *lines]) if lines else ""


def _short(text: str) -> str:
    return text if len(text) <= 48 else text[:45] + "..."


def facts(title: str, pairs: Mapping[str, Any]) -> str:
    """Names and values in two columns; a value of None or "" is left out."""
    given = {name: value for name, value in pairs.items() if value not in (None, "")}
    width = max(map(len, given), default=0)
    lines = (
        fill(
            cell(value),
            100,
            initial_indent=f"  {name:{width}}  ",
            subsequent_indent=" " * (width + 4),
        )
        for name, value in given.items()
    )
    return "\n".join([title, *lines])


def joined(*parts: str) -> str:
    return "\n\n".join(part for part in parts if part)


def amount(value: float | None, unit: str, digits: int = 1) -> str | None:
    return None if value is None else f"{value:.{digits}f} {unit}"


def opf_text(result: Record) -> str:
    head = {
        "status": result["status"],
        "optimum": BASES.get(result["optimality"]),
        "cause": None if result["optimality"] else result["message"],
        "cost": amount(result["cost"], "$/h", 2),
        "losses": amount(result["losses_mw"], "MW", 3),
        "congestion rent": amount(result["congestion_rent"], "$/h", 2),
        "emissions": amount(result["emissions"] or None, "t"),
        "price of their cap": amount(result["emission_cap_price"] or None, "$/t", 2),
        "KKT residual": max(result["residuals"].values(), default=None),
        "time": amount(result["solve_seconds"], "s", 3),
    }
    binding = [row for row in result["branches"] if row["gamma_lower"] + row["gamma_upper"] > 1e-6]
    for row in binding:
        row["gamma"] = row["gamma_lower"] + row["gamma_upper"]
    prices = {"bus": "bus", "lmp": "price", "lmp_energy": "energy", "lmp_loss": "loss"}
    prices |= {"lmp_congestion": "congestion", "balance_multiplier": "lambda"}
    lines = {"from_bus": "from", "to_bus": "to", "flow_mw": "MW", "gamma": "$/MWh"}
    return joined(
        facts(f"OPF of {result['case']}, losses {result['losses']}", head),
        warnings_text(result),
        table(
            "Dispatch",
            result["generators"],
            {"row": "row", "bus": "bus", "p_mw": "MW"},
            lambda row: abs(row["p_mw"]),
        ),
        table(
            "Prices, $/MWh",
            result["buses"],
            prices,
            lambda row: abs((row["lmp"] or 0) - (row["lmp_energy"] or 0)),
        ),
        table("Lines at a limit", binding, lines, lambda row: row["gamma"]),
        *(table(title, result.get(name, ()), own) for title, (name, own) in _DEVICES.items()),
        table(
            "Load that is shed",
            [row for row in result["buses"] if row.get("shed_mw", 0) > 1e-6],
            {"bus": "bus", "shed_mw": "MW"},
        ),
    )


def verification_text(result: Record) -> str:
    rows = [
        {
            "label": label,
            "size": "inf" if size is None else f"{size:.1e}",
            "at": result["worst_places"].get(label),
        }
        for label, size in result["residuals"].items()
    ]
    solved = result["kkt_solve"]
    units = {"cost": ("cost", "$/h"), "dispatch_mw": ("dispatch", "MW"), "lmp": ("prices", "$/MWh")}
    distances = solved and {
        name: f"{solved[key]:.1e} {unit}" for key, (name, unit) in units.items() if key in solved
    }
    head = {"tolerance": result["tolerance"], "optimum": BASES.get(result["optimality"])}
    return joined(
        facts(
            f"Verification of {result['case']}: {'passed' if result['passed'] else 'FAILED'}", head
        ),
        "\n".join(failure["message"] for failure in result["failures"]),
        table(
            "Largest residuals, per unit",
            rows,
            {"label": "equation", "size": "residual", "at": "at"},
        ),
        facts("The KKT system, solved on its own, differs from the direct solve by", distances)
        if distances
        else "",
        "\n".join(result["notes"]),
    )


KKT_KEY = (
    "g and sigma go by generator row, gamma by branch row, and the rest by bus.\n"
    "P = g - d is the net injection, and u = B_Loss*P is half the marginal loss.\n\n"
)


def kkt_title(name: str, base_mva: float) -> str:
    units = f"powers in per unit of {base_mva:g} MW, multipliers in $/MWh"
    return f"KKT conditions of {name}: {units}.\n"


def comparison_text(result: Record) -> str:
    rows = [{"model": name, **row} for name, row in result.items() if isinstance(row, dict)]
    columns = {"model": "model", "generation_norm": "generation, p.u.", "flow_norm": "flows, p.u."}
    columns |= {
        "lmp_mae": "price, $/MWh",
        "cost": "cost, $/h",
        "losses_mw": "losses, MW",
        "solve_seconds": "seconds",
    }
    title = f"Distance from the AC OPF of {result['case']} (Eq. 23, and the mean price error)"
    models = table(title, [dict.fromkeys(columns) | row for row in rows], columns)
    return joined(models, warnings_text(result))


def time_by_stage(result: Record) -> str:
    """With the stages that took a tenth of it or more."""
    seconds, stages = result["seconds"], result.get("timing", {}).items()
    longest = ", ".join(
        f"{name} {one:.1f}" for name, one in stages if one >= max(seconds / 10, 0.05)
    )
    return f"{amount(seconds, 's')}" + (f" ({longest})" if longest else "")
