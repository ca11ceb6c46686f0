"""Studies and sweeps as the terminal shows them."""

from collections import Counter
from collections.abc import Iterable

from bilevel.records import Record, cell
from bilevel.report.text import BASES, amount, facts, joined, table, time_by_stage, warnings_text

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


def _tie_rule(result: Record) -> str | None:
    if result["ties"] == "pessimistic":
        return "pessimistic: they break against the leader"
    matter = result["certificate"]["ties"] == "matter"
    return "the answer counts on them; --ties pessimistic does not" if matter else None


def _study_text(result: Record, headline: str, *parts: str) -> str:
    scenarios = _rounded(result["scenarios"])
    gains = {"scenario": "scenario", "hours": "hours", **_GAINS}
    for key in _RARE_GAINS:
        if not any(row.get(key) for row in scenarios):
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
            _rounded(_mean_prices(result) if "periods" in result else result["prices"]),
            which | {"bus": "bus", "lmp_before": "before", "lmp_after": "after"},
            lambda row: abs((row["lmp_after"] or 0) - (row["lmp_before"] or 0)),
        ),
        table(
            "By period: the demand that is served, and its mean price in $/MWh",
            _rounded(result.get("periods", ())),
            which | _BY_PERIOD,
            lambda row: abs((row["mean_lmp_after"] or 0) - (row["mean_lmp_before"] or 0)),
        ),
        _certificate_text(result["certificate"]),
    )


def _rounded(rows: Iterable[Record]) -> list[Record]:
    """Without the rounding errors, which would show as 4.7e-11."""
    return [
        {key: round(one, 6) + 0.0 if isinstance(one, float) else one for key, one in row.items()}
        for row in rows
    ]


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
