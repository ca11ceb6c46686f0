"""Results as the terminal shows them: the headline first, and long tables cut short."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from textwrap import fill
from typing import Any

from bilevel.records import Record, cell

_ROWS = 30
_UNITS = {
    "revenue": "$/h",
    "consumer_payment": "$/h",
    "welfare": "$/h",
    "price_deviation": "($/MWh)²",
}
_GAINS = {
    "consumer_gain": "consumers",
    "generator_gain": "generators",
    "storage_gain": "storage",
    "network_gain": "network",
    "emission_gain": "emission payments",
    "losses_mw": "losses, MW",
    "shed_mw": "shed, MW",
}
_RARE_GAINS = ("storage_gain", "emission_gain", "shed_mw")
_BY_PERIOD = {
    "period": "period",
    "served_mw_before": "MW before",
    "served_mw_after": "MW after",
    "mean_lmp_before": "price before",
    "mean_lmp_after": "price after",
}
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


def pricing_text(result: Record) -> str:
    unit = _UNITS[result["objective_name"]]
    digits = 4 if result["objective_name"] == "price_deviation" else 1
    charges = {"buses": "buses", "value": "$/MWh"}
    own = {"revenue": amount(result["revenue"], "$/h")}
    if result["demand_charges"]:
        own["from generators"] = amount(result["generator_revenue"], "$/h")
    return _study_text(
        result,
        _headline(result, "Pricing", unit, digits, own),
        table("Charges on generators", result["charges"], charges),
        table("Charges on demand", result["demand_charges"], charges),
    )


def expansion_text(result: Record) -> str:
    plan = {
        "candidate": "candidate",
        "from_bus": "from",
        "to_bus": "to",
        "circuits": "circuits",
        "investment": "$",
    }
    nothing = "Plan: build nothing" if result["circuits"] else ""
    return _study_text(
        result,
        _headline(result, "Expansion", "$", 1, {"investment": amount(result["investment"], "$")}),
        table("Plan", result["plan"], plan) or nothing,
    )


def _headline(result: Record, kind: str, unit: str, digits: int, own: Record) -> str:
    bound = amount(result["bound"], unit, digits)
    if result["gap"] is not None:
        bound = f"{bound} (gap {100 * result['gap']:.4f}%)"
    head = {
        "status": result["status"],
        "cause": result["message"],
        result["objective_name"].replace("_", " "): amount(result["objective"], unit, digits),
        "bound": bound or ("none proven" if result["objective"] is not None else None),
        **own,
        "ties": _tie_rule(result),
        "time": time_by_stage(result),
    }
    return facts(
        f"{kind} study {result['study']} on {result['case']}, losses {result['losses']}", head
    )


def time_by_stage(result: Record) -> str:
    """With the stages that took a tenth of it or more."""
    seconds, stages = result["seconds"], result.get("timing", {}).items()
    longest = ", ".join(
        f"{name} {one:.1f}" for name, one in stages if one >= max(seconds / 10, 0.05)
    )
    return f"{amount(seconds, 's')}" + (f" ({longest})" if longest else "")


def _tie_rule(result: Record) -> str | None:
    if result["ties"] == "pessimistic":
        return "pessimistic: they break against the leader"
    matter = result["certificate"]["ties"] == "matter"
    return "the answer counts on them; --ties pessimistic does not" if matter else None


def _study_text(result: Record, headline: str, *parts: str) -> str:
    scenarios = result["scenarios"]
    gains = {"scenario": "scenario", "hours": "hours", **_GAINS}
    for key in _RARE_GAINS:
        if not any(abs(row.get(key) or 0.0) > 1e-6 for row in scenarios):
            del gains[key]
    which = {"scenario": "scenario"} if len(scenarios) > 1 else {}
    has_no_past = any(row["consumer_gain"] is None for row in scenarios)
    return joined(
        headline,
        warnings_text(result),
        *parts,
        table("Who gains, $/h", scenarios, gains)
        + "\n  (-: the market did not clear before)" * has_no_past,
        table(
            "Mean prices, $/MWh" if "periods" in result else "Prices, $/MWh",
            _mean_prices(result) if "periods" in result else result["prices"],
            which | {"bus": "bus", "lmp_before": "before", "lmp_after": "after"},
            lambda row: abs((row["lmp_after"] or 0) - (row["lmp_before"] or 0)),
        ),
        table(
            "By period: the demand that is served, and its mean price in $/MWh",
            result.get("periods", ()),
            which | _BY_PERIOD,
            lambda row: abs((row["mean_lmp_after"] or 0) - (row["mean_lmp_before"] or 0)),
        ),
        _certificate_text(result["certificate"]),
    )


def _mean_prices(result: Record) -> list[Record]:
    """Each bus's price over the periods of each scenario."""
    size = len(result["prices"]) // len(result["periods"])
    means: dict[tuple[str, int], Record] = {}
    hours: Counter[str] = Counter()
    for period in result["periods"]:
        hours[period["scenario"]] += period["hours"]
    for at, row in enumerate(result["prices"]):
        share = result["periods"][at // size]["hours"] / hours[row["scenario"]]
        zeros = dict.fromkeys(("lmp_before", "lmp_after"), 0.0)
        mean = means.setdefault((row["scenario"], row["bus"]), row | zeros)
        for key in zeros:
            mean[key] = None if None in (mean[key], row[key]) else mean[key] + share * row[key]
    return list(means.values())


def _certificate_text(certificate: Record) -> str:
    ties = {"none": "none that is worse for the leader", "unknown": "not known"}
    worst = certificate["worst_objective"]
    ties["matter"] = (
        f"they matter: at worst the objective is {'unlimited' if worst is None else cell(worst)}"
    )
    method = certificate["method"] + (
        f" ({certificate['solver']})" if certificate["solver"] else ""
    )
    pairs = {"method": method, "why": certificate["reason"]}
    if certificate["confirmed"]:
        pairs |= {
            "confirmed": f"by a direct solve, to a gap of {certificate['follower_gap']:.1e}",
            "KKT residual": f"{max(certificate['kkt_residuals'].values()):.1e}",
            "market optimum": BASES[certificate["follower_optimality"]],
            "big-M": certificate["big_m"],
            "ties": ties[certificate["ties"]],
        }
    return facts("Certificate", pairs | {"notes": " ".join(certificate["notes"])})


def evaluation_text(result: Record) -> str:
    totals = {
        name.replace("_mwh", ", MWh").replace("emissions", "emissions, t").replace("_", " "): value
        for name, value in result["totals"].items()
    }
    unsolved = [row for row in result["scenarios"] if row["message"]]
    head = {
        "solved": result["solved"],
        "no answer": result["unsolved"],
        "time": amount(result["seconds"], "s"),
    }
    causes = {row["scenario"]: f"{row['status']}: {row['message']}" for row in unsolved[:10]}
    return joined(
        facts(
            f"Evaluation of {result['study']} on {result['case']}, losses {result['losses']}", head
        ),
        warnings_text(result),
        facts("Totals over the solved scenarios, $", totals),
        facts(f"Scenarios with no answer ({len(causes)} of {len(unsolved)})", causes)
        if unsolved
        else "",
    )
