"""The network: the elements that are in service, and the periods over which it runs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel.arrays import Floats, Ints
from bilevel.errors import InputError, listed
from bilevel.grid.candidate import Candidate
from bilevel.grid.checks import require
from bilevel.grid.devices import NO_BIDS, NO_DC_LINES, NO_STORAGE, Bids, DcLines, Storage
from bilevel.grid.element_table import ElementTable, array_columns
from bilevel.grid.elements import Branches, Buses, Generators
from bilevel.grid.names import Directory, Key, by_number
from bilevel.grid.offers import (
    NO_GENERATORS,
    relaxed_series,
    relaxed_units,
    with_blocks,
    with_nominal_sizes,
)
from bilevel.grid.periods import VARYING, Periods, Selection, Series, SeriesByName
from bilevel.grid.series import (
    by_period,
    horizon_of,
    is_placeholder,
    merged,
    retimed,
    series_of,
    series_without,
    units_named,
)

OPTIONAL_PARTS = ("dc_lines", "storage", "bids", "ramps", "emissions", "minimums")
FIRST_PERIOD_ONLY = "Only the first of"
"""How the warning starts that goes with `source_periods`."""
_NO_LEVEL = (
    "A generator of the kind storage has no level, so it never runs empty. Give it as storage; "
    'for a pandapower network, with linear costs and load_case(..., periods="all").'
)


@dataclass(frozen=True, eq=False)
class Network:
    """A power network in MW, $/h and degrees, with buses known by their numbers in the file.

    Attributes:
        candidates: circuits that the file offers for expansion.
        cost_problem: why the costs are unusable, if so. A power flow still works; an OPF raises it.
        warnings: what the reader left out or approximated, as sentences.
        is_renumbered: the source has only names for its buses, so their numbers are ours.
        sources: the files that it was read from, which no saved result may replace.
        emission_price: $ per tonne, which the generators pay.
        emission_cap: tonnes over all the periods.
        periods: the horizon. With none, the market is one hour with the tables' values.
        source_periods: the source's horizon, if only its first period was read.
        left_out: those of `warnings` that say what the source holds and we cannot model. With
            any, a market that has no answer is not called infeasible.
        idle_generators: those that the source has out of service. They take no part, until a
            series of availability names one.
    """

    buses: Buses
    generators: Generators
    branches: Branches
    base_mva: float = 100.0
    name: str = "network"
    candidates: tuple[Candidate, ...] = ()
    cost_problem: str | None = None
    warnings: tuple[str, ...] = ()
    is_renumbered: bool = field(default=False, kw_only=True, repr=False)
    sources: tuple[Path, ...] = field(default=(), kw_only=True, repr=False)
    storage: Storage = field(default=NO_STORAGE, kw_only=True)
    dc_lines: DcLines = field(default=NO_DC_LINES, kw_only=True)
    bids: Bids = field(default=NO_BIDS, kw_only=True)
    emission_price: float = field(default=0.0, kw_only=True)
    emission_cap: float = field(default=np.inf, kw_only=True)
    periods: Periods | None = field(default=None, kw_only=True)
    source_periods: Periods | None = field(default=None, kw_only=True, repr=False)
    left_out: tuple[str, ...] = field(default=(), kw_only=True, repr=False)
    idle_generators: Generators = field(default=NO_GENERATORS, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        base = self.base_mva
        if not (isinstance(base, Real) and 0 < float(base) < np.inf):
            raise InputError(f"{self.name}: the MVA base is {base}, but must be a positive number")
        if not len(self.buses):
            raise InputError(f"{self.name} has no bus in service")
        known = np.sort(self.buses.number)
        for table, buses in (
            ("Generators", self.generators.bus),
            ("Branches", self.branches.from_bus),
            ("Branches", self.branches.to_bus),
            ("Storage", self.storage.bus),
            ("DcLines", self.dc_lines.from_bus),
            ("DcLines", self.dc_lines.to_bus),
            ("Bids", self.bids.bus),
        ):
            nearest = known.take(known.searchsorted(buses), mode="clip")
            require(table, nearest == buses, "there is no bus {}", buses)
        object.__setattr__(self, "candidates", tuple(map(self.numbered, self.candidates)))
        price, cap = self.emission_price, self.emission_cap
        if not (isinstance(price, Real) and np.isfinite(float(price))):
            raise InputError(f"{self.name}: the emission price is {price}")
        if not (isinstance(cap, Real) and float(cap) > -np.inf):
            raise InputError(f"{self.name}: the emission cap is {cap}")
        if not set(self.left_out) <= set(self.warnings):
            object.__setattr__(
                self, "warnings", tuple(dict.fromkeys(self.warnings + self.left_out))
            )
        for name in VARYING if self.periods else ():
            self.horizon.check(self.name, name, self.table(name))

    def table(self, name: str) -> ElementTable:
        """The buses, generators, branches, storage, dc_lines or bids."""
        if name not in VARYING:
            raise InputError(f"there is no table {name!r}; choose from {', '.join(VARYING)}")
        return getattr(self, name)

    @cached_property
    def horizon(self) -> Periods:
        """`periods`, or else the one period of the tables, whose cost is in $/h."""
        if self.periods or not (offered := self.source_periods):
            return self.periods or Periods(np.ones(1))
        return Periods(offered.hours[:1], (), np.ones(1), offered.emission_weights[:1])

    def by_period(self, column: str) -> Floats:
        """A column such as "generators.p_max_mw", with a row for each period. It is read-only."""
        return self.horizon.values(column, self.table(column.partition(".")[0]))

    @cached_property
    def is_plain(self) -> bool:
        """Whether its market is the paper's: one hour of generators against fixed demand."""
        units = self.generators
        has_ramp = np.isfinite(units.p_initial_mw) & (
            np.minimum(units.ramp_up_mw, units.ramp_down_mw) < np.inf
        )
        return not (
            self.periods
            or any(map(len, (self.storage, self.dc_lines, self.bids)))
            or (self.emission_price or self.emission_cap < np.inf)
            or np.isfinite(self.buses.shedding_price).any()
            or has_ramp.any()
        )

    @cached_property
    def bus_directory(self) -> Directory:
        numbers = self.buses.number.tolist()
        return Directory(self.name, "bus", numbers, self.buses.name, self.is_renumbered)

    @cached_property
    def _directories(self) -> dict[str, Directory]:
        return {"buses": self.bus_directory}

    def directory(self, table: str) -> Directory:
        """What finds an element of this table by its name or number."""
        if table not in self._directories:
            rows = self.table(table)
            self._directories[table] = Directory(
                self.name, rows.noun, rows.keys.tolist(), rows.name
            )
        return self._directories[table]

    def bus_number(self, bus: Key) -> int:
        """The number of the bus that has this name, or this number."""
        return self.bus_directory.find(bus)

    def generator_row(self, generator: Key) -> int:
        """The row of the generator that has this name, or this row."""
        return self.directory("generators").find(generator)

    def branch_row(self, branch: Key) -> int:
        """The row of the branch that has this name, or this row."""
        return self.directory("branches").find(branch)

    def numbered(self, candidate: Candidate) -> Candidate:
        """`candidate`, with numbers for any buses that it gives by name."""
        start, end = candidate.from_bus, candidate.to_bus
        if isinstance(start, str) or isinstance(end, str):
            return replace(candidate, from_bus=self.bus_number(start), to_bus=self.bus_number(end))
        return candidate

    @cached_property
    def _bus_order(self) -> Ints:
        return np.argsort(self.buses.number, kind="stable")

    def positions(self, numbers: ArrayLike | Sequence[Key]) -> Ints:
        """The rows of `buses` that hold these bus numbers or names."""
        wanted = np.asarray(numbers)
        if wanted.dtype.kind not in "iu":
            # As objects, since NumPy would turn the numbers among names into text.
            keys = np.asarray(numbers, dtype=object)
            found = [self.bus_number(key) for key in keys.flat]
            wanted = np.array(found, dtype=np.int64).reshape(keys.shape)
        order = self._bus_order
        slots = np.searchsorted(self.buses.number, wanted, sorter=order)
        rows = order[np.minimum(slots, len(order) - 1)]
        for missing in wanted[self.buses.number[rows] != wanted].tolist():
            self.bus_number(missing)  # raises
        return rows

    def with_demand(self, demand_mw: ArrayLike) -> "Network":
        """A copy with this Pd at each bus, in every period."""
        buses = replace(self.buses, demand_mw=np.asarray(demand_mw))
        changes = self._with_series(partial(series_without, "buses.demand_mw"))
        return replace(self, buses=buses, **changes)

    def _with_series(self, change: Callable[[SeriesByName], SeriesByName]) -> dict[str, Any]:
        horizons = {name: getattr(self, name) for name in ("periods", "source_periods")}
        return {k: replace(one, series=change(one.series)) for k, one in horizons.items() if one}

    def with_periods(
        self,
        periods: Any = None,
        hours: Any = None,
        *,
        weights: Any = None,
        demand_mw: Any = None,
        load_scale: Any = None,
        availability: Any = None,
        **tables: Mapping[str, Any],
    ) -> "Network":
        """A copy that runs over several periods, which the market clears together.

        A series is a DataFrame with a row for each period and a column for some elements, by name
        or number; a dictionary of such columns; or an array with a column for every element.

        Args:
            periods: their number or their labels. By default the network keeps those that it has,
                with their series, or else takes them from the series given.
            hours: their lengths. By default the step of their time stamps, or else 1.
            weights: the hours for which each one's cost counts, if not its length.
            demand_mw: a series of Pd, by bus.
            load_scale: a factor on all Pd, for each period.
            availability: a series of the share of `p_max_mw` that is available, by generator.
            tables: any other series by table and column, such as
                `generators={"cost_linear": offers}` or `branches={"in_service": outages}`.
        """
        given = {"buses.demand_mw": demand_mw, "generators.availability": availability}
        for table, columns in tables.items():
            self.table(table)
            if not isinstance(columns, Mapping):
                raise InputError(f"{table} maps the names of its columns to their series")
            given |= {f"{table}.{column}": one for column, one in columns.items()}
        given = {name: one for name, one in given.items() if one is not None}
        network = self.select_periods("all") if self.source_periods and periods is None else self
        network = network.with_in_service(units_named(given))
        horizon = network.periods
        has_data = bool(given) or load_scale is not None
        if periods is not None or horizon is None or (has_data and is_placeholder(horizon)):
            if horizon and hours is None and periods is None and horizon.hours[0] != 1:
                hours = horizon.hours[0]
            horizon = horizon_of(periods, hours, weights, [*given.values(), load_scale])
        elif hours is not None or weights is not None:
            horizon = retimed(horizon, hours, weights)
        series = dict(horizon.series)
        for name, one in given.items():
            table = name.partition(".")[0]
            rows, find = network.table(table), network.directory(table).find
            series[name] = merged(series.get(name), series_of(name, one, horizon, rows, find))
        horizon = replace(horizon, series=series)
        if load_scale is not None:
            demand = horizon.values("buses.demand_mw", self.buses)
            scaled = demand * by_period("load_scale", load_scale, horizon)[:, None]
            series["buses.demand_mw"] = Series(self.buses.number, scaled)
        return network.over(replace(horizon, series=series))

    def select_periods(self, periods: Selection) -> "Network":
        """A copy over "all" of its source's periods, the first so many, a slice, or a date."""
        if periods is None:
            return self
        chosen = (self.periods or self.source_periods or self.horizon).select(periods)
        if self.source_periods:
            units, chosen = with_nominal_sizes(self.generators, chosen)
            return replace(self, generators=units).over(chosen)
        return self.over(chosen)

    def over(self, periods: Periods) -> "Network":
        """A copy with these periods and their series, in place of any others."""
        warnings = tuple(one for one in self.warnings if not one.startswith(FIRST_PERIOD_ONLY))
        if len(periods) > 1 and "storage" in self.generators.kind and _NO_LEVEL not in warnings:
            warnings += (_NO_LEVEL,)
        return replace(self, periods=periods, source_periods=None, warnings=warnings)

    def with_in_service(self, generators: Iterable[Key]) -> "Network":
        """A copy with those of `idle_generators` in service that have these names or rows."""
        idle, active = self.idle_generators, self.directory("generators")
        spare = Directory(self.name, idle.noun, idle.row.tolist(), idle.name)
        rows = [spare.find(key) for key in generators if spare.has(key) and not active.has(key)]
        if not rows:
            return self
        is_named = np.isin(idle.row, rows)
        added = idle.only(is_named)
        units = self.generators.joined(added)
        note = "Generators that the source has out of service are put in service, as a series "
        note += f"names them: {listed([added.label(at) for at in range(len(added))], 3)}."
        return replace(
            self,
            generators=units.take(np.argsort(units.row, kind="stable")),
            idle_generators=idle.only(~is_named),
            warnings=(*self.warnings, note),
        )

    def with_offer_blocks(self, blocks: Mapping[Any, Sequence[tuple[float, float]]]) -> "Network":
        """A copy in which these generators offer blocks of (MW, $/MWh), from 0 MW upwards.

        The blocks replace the unit's costs, and their sum its `p_max_mw`.
        """
        by_row = by_number(blocks.items(), self.generator_row)
        return replace(self, generators=with_blocks(self.generators, by_row))

    def without(self, *parts: str) -> "Network":
        """A copy with no `dc_lines`, `storage`, `bids`, `ramps`, `emissions` or `minimums`.

        The last lets every generator go down to 0 MW, at its costs as they are.
        """
        network = self
        for part in parts:
            if part not in OPTIONAL_PARTS:
                raise InputError(
                    f"cannot leave out {part!r}; choose from {', '.join(OPTIONAL_PARTS)}"
                )
            changes: dict[str, Any] = {}
            if part in ("ramps", "minimums"):
                for name in ("generators", "idle_generators"):
                    changes[name] = relaxed_units(getattr(network, name), part)
                changes |= network._with_series(partial(relaxed_series, part))
            elif part == "emissions":
                changes = {"emission_price": 0.0, "emission_cap": np.inf}
            else:
                changes[part] = network.table(part).take(np.zeros(0, dtype=int))
                changes |= network._with_series(partial(series_without, f"{part}."))
            network = replace(network, **changes)
        return network

    def with_reference(self, bus: Key) -> "Network":
        """A copy in which `bus` is the reference of its island."""
        position = self.positions([bus])[0]
        island = island_labels(self)
        is_reference = self.buses.is_reference & (island != island[position])
        is_reference[position] = True
        return replace(self, buses=replace(self.buses, is_reference=is_reference))

    def with_circuits(self, candidates: Sequence[Candidate], counts: Iterable[int]) -> "Network":
        """A copy with `counts[k]` circuits of `candidates[k]` built, after the other branches."""
        pairs = zip(candidates, counts, strict=True)
        built = [self.numbered(one) for one, count in pairs for _ in range(count)]
        # The table is made in one go, because planning calls this for every plan.
        added: dict[str, Any] = {
            name: [getattr(one, name, 0.0) for one in built] for name, _ in array_columns(Branches)
        }
        added["row"] = self.branches.row.max(initial=0) + np.arange(1, len(built) + 1)
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(self.branches, name), values])
            for name, values in added.items()
        }
        names = self.branches.name and (*self.branches.name, *[""] * len(built))
        return replace(self, branches=Branches(**columns, name=names))


def island_labels(network: Network) -> Ints:
    """For each bus, the number of its island, from 0."""
    size = len(network.buses)
    ends = network.positions(network.branches.from_bus), network.positions(network.branches.to_bus)
    links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(np.int64)
