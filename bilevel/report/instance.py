"""The result of `bilevel solve`, as a record and as text."""

from typing import Any

from bilevel.mpec.result import Result
from bilevel.records import Record, plain
from bilevel.report.text import facts, table, time_by_stage

_TIES = {
    "none": "none that is worse for the leader",
    "matter": "they matter",
    "unknown": "not known",
}


def instance_record(model: Any, result: Result) -> Record:
    """`model` is from `load_instance`, and has been solved."""
    has_answer = result.status.has_answer
    levels = {"leader": model.x, "follower": model.follower.y}
    values = {
        level: {name: one.value for name, one in variables.items()} if has_answer else None
        for level, variables in levels.items()
    }
    theirs = float(model.follower.objective()) if has_answer else None
    record = {"instance": model.local_name, **result.to_dict(), "follower_objective": theirs}
    return plain(record | values)


def instance_text(record: Record) -> str:
    certificate = record["certificate"]
    head = {"status": record["status"]}
    for key in ("objective", "bound", "follower_objective"):
        head[key.replace("_", " ")] = None if record[key] is None else f"{record[key]:.10g}"
    head |= {
        "method": certificate["method"] and f"{certificate['method']} ({certificate['solver']})",
        "ties": _TIES[certificate["ties"]] if certificate["confirmed"] else None,
        "time": time_by_stage(record),
        "notes": " ".join(certificate["notes"]),
    }
    parts = [facts(f"Instance {record['instance']}, {record['ties']}", head)]
    for level in ("leader", "follower"):
        values = (record[level] or {}).items()
        rows = [{"variable": name, "value": f"{one:.10g}"} for name, one in values if one]
        columns = {"variable": "variable", "value": "value"}
        parts.append(table(f"The {level}'s variables that are not zero", rows, columns))
    return "\n\n".join(filter(None, parts))
