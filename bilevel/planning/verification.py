"""`verify`: a solution put into the KKT conditions that `kkt.derive` generates."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from pyomo.core import Block, ConcreteModel, Objective, value

import kkt
from bilevel import mpec
from bilevel.errors import InputError
from bilevel.grid import load_case
from bilevel.grid.network import Floats, Network
from bilevel.grid.text import PathLike
from bilevel.grid.topology import summed
from bilevel.opf.clearing import Clearing
from bilevel.opf.direct.problem import generation_costs
from bilevel.opf.follower.block import OpfFollower, add_opf
from bilevel.opf.follower.values import Solution, values_of
from bilevel.opf.losses import loss_model
from bilevel.opf.market import Market, clear
from bilevel.opf.result import OpfResult
from bilevel.opf.ties import price_ties, tied_dispatch
from bilevel.planning.confirmation import offered_cost
from bilevel.planning.solution_file import read_json, solution_columns
from bilevel.records import Record, Tabular, plain

_MOST_BUSES_DENSE = 300
"""Beyond this B_Loss is not written out, and the sparse form's own equations are labelled 8."""
_MOST_BUSES_TO_SOLVE, _SECONDS_TO_SOLVE = 40, 20.0
_MULTIPLIERS = ("balance_multiplier", "sigma_lower", "sigma_upper", "gamma_lower", "gamma_upper")


@dataclass(frozen=True)
class Failure:
    """A check that failed: an equation's label or a reported quantity, where, and by how much."""

    check: str
    where: str
    size: float | None

    def __str__(self) -> str:
        name = f"Eq. {self.check}" if self.check[-1].isdigit() else self.check
        return (
            f"{name} fails: {self.where}"
            if self.size is None
            else f"{name} is off by {self.size:.3g} at {self.where}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Tabular):
    """The outcome of `verify`.

    Attributes:
        residuals: the largest residual by equation, in per unit with multipliers in $/MWh.
        worst_places: where each of those is.
        optimality: why the direct solve is the global optimum, or `local`.
        kkt_solve: how far a solve of the KKT system itself lands from the direct solve.
    """

    name: str
    tolerance: float
    residuals: Mapping[str, float]
    worst_places: Mapping[str, str]
    failures: tuple[Failure, ...]
    optimality: str | None = None
    kkt_solve: Mapping[str, float] | None = None
    notes: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        return f"Verification({self.name!r}, {'passed' if self.passed else str(self.failures[0])})"

    def to_dict(self) -> Record:
        failures = [{**vars(failure), "message": str(failure)} for failure in self.failures]
        names = ("tolerance", "residuals", "worst_places", "optimality", "kkt_solve", "notes")
        rest = {name: getattr(self, name) for name in names}
        return plain({"case": self.name, "passed": self.passed, **rest, "failures": failures})

    def tables(self) -> dict[str, list[Record]]:
        rows = [
            {"equation": label, "largest_residual": size, "at": self.worst_places.get(label)}
            for label, size in self.residuals.items()
        ]
        return {
            name: table
            for name, table in {"residuals": plain(rows), **super().tables()}.items()
            if table
        }


def opf_conditions(
    case: Any, losses: str = "nodal", b_loss: str = "resistance", **terms: Any
) -> tuple[OpfFollower, kkt.KktSystem]:
    """The OPF as a follower in a model of its own, in the paper's form if it is small enough."""
    network, model = load_case(case), ConcreteModel()
    model.market = Block()
    form = "paper" if len(network.buses) <= _MOST_BUSES_DENSE else "sparse"
    follower = add_opf(model.market, network, losses, b_loss, form=form, **terms)
    return follower, kkt.derive(model.market)


def verify(
    case: Any,
    losses: str | None = None,
    b_loss: str | None = None,
    reference_bus: int | None = None,
    *,
    solution: OpfResult | Mapping[str, Any] | PathLike | None = None,
    tolerance: float = 1e-6,
    solve_kkt: bool = True,
) -> Verification:
    """Check a direct solve of `case`, or your own `solution`, against the generated conditions.

    `solution` is an `OpfResult`, its dictionary, or a JSON file of that. Only the generators'
    `p_mw` is required: missing angles and multipliers are recovered. The model is the solution's
    unless given here, and `nodal` with `resistance` by default. With `solve_kkt`, a network of up
    to 40 buses is also solved through its KKT system alone.
    """
    if not 0 < tolerance < np.inf:
        raise InputError(f"the tolerance is {tolerance}; it must be above 0")
    network, source = load_case(case), "the solution"
    content: Mapping[str, Any] = {}
    if isinstance(solution, OpfResult):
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
    given = None if solution is None else solution_columns(content, network, source)
    return _Check(network, model, given, tolerance).outcome(solve_kkt)


class _Check:
    def __init__(
        self,
        network: Network,
        model: tuple[str, str],
        given: dict[str, Floats] | None,
        tolerance: float,
    ) -> None:
        self._network, self._model, self._given, self._tolerance = network, model, given, tolerance
        units = network.generators
        self._charges = (given or {}).get("charge", np.zeros(len(units)))
        self._offers = dict(
            zip(units.row.tolist(), (units.cost_linear + self._charges).tolist(), strict=True)
        )
        self._cleared = clear(Market(network, *model), network.buses.demand_mw, self._charges)
        self._direct = OpfResult.of(network, *model, self._cleared)
        self._failures: list[Failure] = []
        self._notes = ["The solution's own charges are part of the market."] * bool(
            self._charges.any()
        )

    def outcome(self, solve_kkt: bool) -> Verification:
        name, direct = self._network.name, self._direct
        if self._given is None and not direct.status.has_answer:
            failure = Failure("the direct solve", direct.message, None)
            return Verification(name, self._tolerance, {}, {}, (failure,))
        follower, system = opf_conditions(self._network, *self._model, offers=self._offers)
        residuals = self._residuals(follower, system)
        by_label = dict(
            sorted(residuals.by_label().items(), key=lambda item: _paper_order(item[0]))
        )
        places = {}
        for label, size in by_label.items():
            if (worst := residuals.worst(label)) is not None:
                places[label] = self._place(worst)
            if not size <= self._tolerance:
                self._failures.append(Failure(label, places[label], size))
        self._check_reports(follower)
        distances = self._solve_kkt() if solve_kkt and self._given is None else None
        return Verification(
            name,
            self._tolerance,
            by_label,
            places,
            tuple(self._failures),
            direct.optimality,
            distances,
            tuple(self._notes),
        )

    def _residuals(self, follower: OpfFollower, system: kkt.KktSystem) -> kkt.Residuals:
        solution = (
            Solution.of(self._direct) if self._given is None else self._completed(self._given)
        )
        for variable, number in values_of(follower, solution, self._network).items():
            variable.set_value(number, skip_validation=True)
        if self._given is None or all(name in self._given for name in _MULTIPLIERS):
            return system.residuals()
        self._notes.append("Some multipliers were not given, so the best fitting ones were used.")
        return system.recover_multipliers()

    def _completed(self, given: dict[str, Floats]) -> Solution:
        network = self._network
        buses, units = network.buses, network.generators
        sizes = {"balance": len(buses), "angle": len(buses), "gamma": len(network.branches)}
        values = {
            one.name: given.get(one.name, np.zeros(sizes.get(one.name.split("_")[0], len(units))))
            for one in fields(Solution)
        }
        if "angle_deg" not in given:
            supply = summed(network.positions(units.bus), given["p_mw"], len(buses))
            injection = (supply - buses.demand_mw - buses.shunt_mw) / network.base_mva
            flow = loss_model(network, *self._model).power_flow(injection)
            values["angle_deg"] = np.degrees(flow.angles) if flow else values["angle_deg"]
        return replace(Solution(**values), dispatch_mw=given["p_mw"], charges=self._charges)

    def _place(self, residual: kkt.Residual) -> str:
        network, index = self._network, residual.index
        if residual.component.startswith(("generation", "curve")):
            row = index[0] if isinstance(index, tuple) else index
            return self._generator(int(np.argmax(network.generators.row == row)))
        if residual.component.startswith(("flow_", "angle_m")):
            return self._line(int(np.argmax(network.branches.row == index)))
        return f"bus {index}"

    def _generator(self, at: int) -> str:
        units = self._network.generators
        return f"bus {units.bus[at]} (generator row {units.row[at]})"

    def _line(self, at: int) -> str:
        lines = self._network.branches
        return f"line {lines.from_bus[at]}-{lines.to_bus[at]} (row {lines.row[at]})"

    def _check_reports(self, follower: OpfFollower) -> None:
        """What the solution reports beside its variables must follow from them, and be cheapest."""
        network, direct, given = self._network, self._direct, self._given
        dispatch = np.array([value(output) for output in follower.dispatch.values()])
        cost = generation_costs(network, dispatch).sum()
        if given is None:
            given = {"lmp": direct.lmp, "flow_mw": direct.flow_mw, "cost": np.array([direct.cost])}
            is_settled = True
        else:
            has_ties = isinstance(self._cleared, Clearing) and price_ties(self._cleared) is not None
            is_settled = not has_ties or all(name in given for name in _MULTIPLIERS)
        buses, base = network.buses.number, network.base_mva
        follows: dict[str, tuple[Any, float, Any]] = {
            "flow_mw": (follower.flow.values(), base, self._line),
            "cost": ([cost], 1.0 + abs(cost), lambda _: "the total"),
            "losses_mw": ([follower.losses], base, lambda _: "the total"),
        }
        if is_settled:
            for name, terms in (
                ("lmp", follower.price),
                ("balance_multiplier", follower.balance_multiplier),
            ):
                follows[name] = terms.values(), 10.0, lambda at: f"bus {buses[at]}"
        for name, (terms, unit, place) in follows.items():
            if name in given and len(given[name]):
                errors = np.nan_to_num(np.abs(given[name] - [value(term) for term in terms]))
                if errors.max() > self._tolerance * unit:
                    self._failures.append(
                        Failure(name, place(int(errors.argmax())), float(errors.max()))
                    )
        if isinstance(self._cleared, Clearing) and not self._failures:
            least = offered_cost(self._cleared)
            excess = cost + self._charges @ dispatch - least
            if excess > self._tolerance * (100.0 * base + abs(least)):
                where = f"this is a KKT point, but a direct solve is cheaper by {excess:.6g} $/h"
                self._failures.append(Failure("optimality", where, None))

    def _solve_kkt(self) -> dict[str, float] | None:
        """Solve the conditions with no help from the direct solve, and compare."""
        network, direct, cleared = self._network, self._direct, self._cleared
        if len(network.buses) > _MOST_BUSES_TO_SOLVE or not isinstance(cleared, Clearing):
            self._notes.append(
                f"The KKT system itself is solved only up to {_MOST_BUSES_TO_SOLVE} buses."
            )
            return None
        model = ConcreteModel()
        model.market = Block()
        follower = add_opf(model.market, network, *self._model)
        kkt.attach_direct_solve(model.market, lambda: None)
        prices, model.any_point = follower.price, Objective(expr=0.0)
        if not mpec.solve(
            model, [model.market], "sos1", "scip", _SECONDS_TO_SOLVE
        ).status.has_answer:
            self._notes.append(f"The KKT system itself was not solved in {_SECONDS_TO_SOLVE:g} s.")
            return None
        dispatch = np.array([value(output) for output in follower.dispatch.values()])
        distances = {
            "cost": abs(value(follower.cost) - direct.cost),
            "dispatch_mw": np.abs(dispatch - direct.dispatch_mw).max(initial=0),
            "lmp": np.nan_to_num(
                np.abs([value(one) for one in prices.values()] - direct.lmp)
            ).max(),
        }
        towards = tied_dispatch(cleared, direct.dispatch_mw - dispatch)
        allowed = {
            "cost": 1e-5 * (100.0 + abs(direct.cost)),
            "dispatch_mw": 0.01 if towards is cleared else np.inf,
            "lmp": np.inf if price_ties(cleared) else 0.01,
        }
        for name, distance in distances.items():
            if distance > allowed[name]:
                self._failures.append(Failure(name, "the solve of the KKT system", float(distance)))
            elif distance > 0.01 and allowed[name] == np.inf:
                self._notes.append(f"The two solves differ in {name}, which is not unique here.")
        return distances


def _paper_order(label: str) -> tuple[int, float]:
    number = label.removeprefix("A.")
    return (label != number, int(number)) if number.isdigit() else (2, 0)
