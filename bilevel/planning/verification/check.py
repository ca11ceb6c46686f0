"""`verify`: a solution put into the KKT conditions that `kkt.derive` generates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.files.text import PathLike
from bilevel.grid import load_case
from bilevel.grid.names import Key
from bilevel.grid.periods import Selection
from bilevel.opf.horizon.result import HorizonResult
from bilevel.opf.result import OpfResult
from bilevel.planning.verification.findings import Verification
from bilevel.planning.verification.horizon import HorizonCheck
from bilevel.planning.verification.one_hour import HourCheck
from bilevel.planning.verification.solution_file import horizon_columns, read_json, solution_columns


def verify(
    case: Any,
    losses: str | None = None,
    b_loss: str | None = None,
    reference_bus: Key | None = None,
    *,
    solution: OpfResult | HorizonResult | Mapping[str, Any] | PathLike | None = None,
    tolerance: float = 1e-6,
    solve_kkt: bool = True,
    periods: Selection = None,
) -> Verification:
    """Check a direct solve of `case`, or your own `solution`, against the generated conditions.

    `solution` is a result, its dictionary, or a JSON file of that. Only the powers of the
    generators and of any other devices are required: missing angles and multipliers are recovered.
    The model is the solution's unless given here, and `nodal` with `resistance` by default. With
    `solve_kkt`, a network of up to 40 buses is also solved through its KKT system alone.
    """
    if not 0 < tolerance < np.inf:
        raise InputError(f"the tolerance is {tolerance}; it must be above 0")
    network, source = load_case(case).select_periods(periods), "the solution"
    content: Mapping[str, Any] = {}
    if isinstance(solution, OpfResult | HorizonResult):
        content = solution.to_dict()
    elif isinstance(solution, Mapping):
        content = solution
    elif solution is not None:
        content, source = read_json(solution), str(solution)
    model = (
        str(losses or content.get("losses", "nodal")),
        str(b_loss or content.get("b_loss", "resistance")),
    )
    references = [reference_bus] if reference_bus is not None else content.get("reference_buses")
    for bus in references if isinstance(references, list) else ():
        if not isinstance(bus, int):
            raise InputError(f"{source}: reference_buses holds {bus!r}, which is not a bus number")
        network = network.with_reference(bus)
    if network.is_plain:
        given = None if solution is None else solution_columns(content, network, source)
        return HourCheck(network, model, given, tolerance).outcome(solve_kkt)
    given = None if solution is None else horizon_columns(content, network, source)
    return HorizonCheck(network, model, given, tolerance).outcome(solve_kkt)
