"""What a follower can offer beyond one direct solve: its response as a function of parameters.

An object given to `attach_direct_solve` that is also a `ParametricFollower` lets the engine search
and bound the leader without the follower's KKT conditions. Nothing here refers to a Pyomo model
once a `Responder` is made, so responders can be sent to other processes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from scipy import sparse

from kkt.walk import Expr

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Optimality = Literal["convex", "lagrangian", "global_solve", "local"]


class Dependence(NamedTuple):
    """A follower's terms are `offset + weights @ p`, for parameters 0 <= p <= upper."""

    offset: Floats
    weights: Floats
    upper: Floats
    is_whole: NDArray[np.bool_]


class TieSet(NamedTuple):
    """Equally good answers: `moves @ t` can be added to the outputs where `limits @ t <= room`."""

    moves: Floats
    limits: Floats
    room: Floats

    @classmethod
    def single(cls, outputs: int) -> "TieSet":
        """The set of one answer."""
        return cls(np.zeros((outputs, 0)), np.zeros((0, 0)), np.zeros(0))


class NoResponse(NamedTuple):
    """The follower has no answer; `is_proven` if that is more than a failure to find one."""

    is_proven: bool


@dataclass(frozen=True)
class Neighbourhood:
    """Where the optimum can be when the parameters move by Δ from a response's.

    Some variables move by d, with Σ curvature·d² + (slopes·Δ)·d <= 0 and down <= d <= up. While
    none reaches `up`, the outputs are origin + by_parameter·Δ + by_move·d, plus any positive
    multiple of the column of `rays` of each variable that is at `down`.
    """

    curvature: Floats
    slopes: Floats
    down: Floats
    up: Floats
    origin: Floats
    by_parameter: Floats
    by_move: Floats
    rays: Floats


class Response(ABC):
    """A KKT point of the follower.

    Attributes:
        outputs: the quantities that the leader uses, in the responder's `units`.
    """

    outputs: Floats

    @property
    @abstractmethod
    def optimality(self) -> Optimality:
        """Why this is the follower's optimum."""

    @property
    def possible_saving(self) -> float:
        """The most by which the follower's optimum can be better, in its block's objective."""
        return math.inf if self.optimality == "local" else 0.0

    @abstractmethod
    def ties(self) -> tuple[TieSet, TieSet]:
        """The other optimal variables, and the other multipliers. Any two go together."""

    @property
    def has_all_ties(self) -> bool:
        """False if `ties` leaves out some that move the outputs."""
        return True

    @abstractmethod
    def solution(self, primal: Floats, dual: Floats) -> tuple[Floats, Mapping[str, float]] | None:
        """Every variable and multiplier at these places in the ties, and the KKT residuals.

        None if that point fails the follower's own check.
        """


@dataclass(frozen=True)
class Curvature:
    """The second-order part of a form's rows: row r gains Σ_k weights[r, k]·q_k·(matrix·q)_k.

    q sums the variables by `slot`. `matrix` is symmetric over the slots. It, `weights` and
    `slopes` go on past the slots to probes, which are places with no variable where an output
    needs the multipliers' pull.

    Attributes:
        slopes: the rows' gradients at the origin, by slot and probe.
        by_pull: the outputs' terms in Σ_r multiplier_r·gradient_r, by slot and probe.
        by_product: their terms in q_k·(matrix·q)_k.
        multiplier: that of the one equality at the origin.
    """

    slot: Ints
    matrix: Floats
    weights: Floats
    slopes: Floats
    by_pull: Floats
    by_product: Floats
    multiplier: float

    @property
    def slots(self) -> int:
        return int(self.matrix.shape[1])


@dataclass(frozen=True)
class ReducedForm:
    """A follower, or an independent part of one, with its dependent variables eliminated.

    At parameters p it minimises Σ quadratic·s² + (slope + slope_by·p)·s over down <= s <= up.
    Each row has the slack room + room_by·p − rows·s − curvature: zero for the first `equalities`,
    and at least zero for the rest.

    Attributes:
        outputs: this part's share of the outputs, as a matrix over (1, p, s, the rows'
            multipliers, the multipliers of `down`, those of `up`).
        opposite: for each row, the one that limits the same quantity from the other side, or −1.
        curvature: None if the rows are linear. Otherwise there is one equality, `room_by` is
            zero, and s = 0 is feasible.
    """

    down: Floats
    up: Floats
    quadratic: Floats
    slope: Floats
    slope_by: Floats
    rows: Floats
    room: Floats
    room_by: Floats
    equalities: int
    opposite: Ints
    outputs: sparse.csr_array = field(repr=False)
    curvature: Curvature | None = None


@dataclass(frozen=True)
class Piece:
    """The points origin + t·edges + r·rays, for 0 <= t <= 1 and r >= 0, in (p, outputs)."""

    origin: Floats
    edges: Floats
    rays: Floats

    @classmethod
    def between(cls, *ends: Floats) -> "Piece":
        """One point, or the segment between two."""
        none = np.zeros((0, len(ends[0])))
        return cls(ends[0], np.vstack([none, *(end - ends[0] for end in ends[1:])]), none)


class Stop(NamedTuple):
    """An answer as (p, outputs), and what gives its ties, or None if it cannot."""

    place: Floats
    ties: Callable[[], tuple[TieSet, TieSet] | None]


class Tracer(ABC):
    """A convex follower with one parameter p, whose answers are piecewise affine in it."""

    @abstractmethod
    def span(self, upper: float) -> tuple[float, float]:
        """The least and the greatest p from 0 to `upper` with an answer; +∞ first if none has."""

    @abstractmethod
    def stretch(self, p: float, left: float, right: float) -> tuple[Stop, Stop, Stop] | None:
        """The start, middle and end of a segment of answers through p, within these limits."""


class Responder(ABC):
    """A follower as a function of a few numbers.

    Attributes:
        units: what one unit of each output is worth in the model; None if they are the same.
    """

    units: Floats | None = None

    @abstractmethod
    def respond(self, parameters: Floats, seconds: float = math.inf) -> Response | NoResponse:
        """A quick answer, which may start from the last one."""

    def respond_afresh(
        self, parameters: Floats, seconds: float = math.inf
    ) -> Response | NoResponse:
        """An answer that owes nothing to earlier ones, as well proven as it can be."""
        return self.respond(parameters, seconds)

    def reduced_forms(self, centre: Floats) -> list[ReducedForm] | None:
        """Exact forms around the response to `centre`, for a follower with curved rows."""
        return None

    def moves(self, centre: Floats, samples: Floats) -> list[list[Floats]]:
        """For each of those forms, feasible values of s: the responses to the rows of `samples`."""
        raise NotImplementedError

    def tracer(self) -> Tracer | None:
        """For a follower that is too large to be traced through a dense form."""
        return None

    def enclosure(self, low: Response, high: Response) -> list[Piece] | None:
        """With one parameter: pieces that hold every optimal answer between two responses."""
        return None

    def neighbourhood(self, response: Response) -> Neighbourhood | None:
        """For parameters that enter only the costs of strongly convex variables."""
        return None

    def value_floor(self) -> float:
        """No parameters take the block's objective, signed to be minimised, below this."""
        return -math.inf

    def value_ceilings(self, parameters: Floats, wanted: float) -> Floats:
        """For each row, a number that the optimal value does not pass; `wanted` is low enough.

        NaN marks a row whose value seems to be higher than that, and is worth a solve.
        """
        return np.full(len(parameters), np.inf)


class ParametricFollower(ABC):
    """The link between a follower's block and its `Responder`."""

    has_linear_rows: bool = True
    omissions: Sequence[str] = ()
    """Sentences on what its source holds that the block leaves out. They void infeasibility."""

    @abstractmethod
    def is_intact(self) -> bool:
        """Whether the block still states the problem that this object solves."""

    @abstractmethod
    def terms(self) -> Sequence[Expr]:
        """The follower's data that may depend on the leader."""

    @abstractmethod
    def variables(self) -> Sequence[VarData]:
        """Its variables and multipliers, in the order of `Response.solution`."""

    def expressions(self) -> Sequence[Expr]:
        """Named expressions in those, which it can value directly."""
        return ()

    def parts(self) -> Sequence[tuple["ParametricFollower", Sequence[ConstraintData]]]:
        """Followers that nothing joins and that make up this one, each with its constraints."""
        return ()

    @abstractmethod
    def responder(self, terms: Dependence, outputs: Sequence[int]) -> Responder | None:
        """None if it cannot serve these. `outputs` count the variables, then the expressions."""
