"""A bound for a few parameters: split their box, and bound each part from one solve."""

import heapq
import math
from collections.abc import Sequence
from itertools import count, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bilevel.arrays import Floats
from bilevel.mpec.search.attempt import Attempt, Method
from bilevel.mpec.structure.completion import as_it_stands
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.solvers.clock import Clock
from bilevel.tolerances import ACTIVE, POSITIVE
from kkt.algebra.polynomial import Poly, degree
from kkt.parametric import Neighbourhood, Response

BOXES = Method(
    "monotone",
    "direct",
    "The leader sets a few numbers in the followers' costs, and what they price is strongly "
    "convex, so one direct solve bounds the answers in a whole box around it.",
)
_MOST_PARAMETERS = 4
_BATCH = 256
_WIDE_GAP = 0.25
"""With more than this left after a third of the time, another method is likely to do better."""
_NARROWEST_UNBOUNDED = 1e-2
"""The width at which a box that still has no bound is taken to hold a point that has none."""


class BoxValue(NamedTuple):
    """A floor under the objective in a box, +∞ if it breaks a row; and the value at its centre."""

    floor: float
    value: float = math.inf


def applies(problem: Subproblem) -> bool:
    program = problem.program
    is_plain = not (problem.auxiliaries or program.columns.definitions or program.columns.integers)
    is_quadratic = all(degree(poly) <= 2 for poly in program.polys())
    return is_plain and is_quadratic and len(problem.parameters) <= _MOST_PARAMETERS


def prove_by_boxes(attempt: Attempt) -> None:
    """Gives up where some follower's answer has no neighbourhood, or the gap stays wide."""
    review = attempt.clock.elapsed + attempt.clock.to_search / 3
    bracket, order, half = attempt.bracket, count(), attempt.problem.upper / 2
    waiting = [(-math.inf, next(order), half, half)]
    while not bracket.closes(waiting[0][0]):
        size = min(len(waiting), _BATCH)
        open_boxes = [heapq.heappop(waiting) for _ in range(size)]
        halves = []
        for floor, number, centre, radius in open_boxes:
            if bracket.closes(floor):
                heapq.heappush(waiting, (floor, number, centre, radius))
                continue
            if floor == -math.inf and 2 * radius.max() < _NARROWEST_UNBOUNDED:
                return
            step = 0.5 * radius * (np.arange(len(radius)) == np.argmax(radius))
            halves += [(floor, centre + way * step, radius - step) for way in (-1, 1)]
        halves.sort(key=lambda box: _curve_place(box[1]))
        found = list(attempt.map(box_value, [box[1:] for box in halves]))
        if None in found:
            return
        for (floor, centre, radius), own in zip(halves, found, strict=True):
            # The latest first among equals, so that a point with no bound is soon found.
            heapq.heappush(waiting, (max(floor, own.floor), -next(order), centre, radius))
            if own.value < bracket.value - 0.1 * bracket.tolerance:
                attempt.consider(centre)
        if waiting[0][0] > -math.inf:
            attempt.prove(waiting[0][0], BOXES)
        if attempt.clock.elapsed > review and not has_served(attempt):
            return


def has_served(attempt: Attempt) -> bool:
    bracket = attempt.bracket
    is_wide = bracket.value - bracket.bound > _WIDE_GAP * abs(bracket.value)
    return attempt.findings.method == BOXES and not is_wide


def _curve_place(centre: Floats) -> tuple[int, ...]:
    """An order in which neighbours mostly follow each other, so that warm starts are near."""
    return tuple(int(value * 2**level) for level in range(1, 8) for value in centre.tolist())


def box_value(problem: Subproblem, clock: Clock, centre: Floats, radius: Floats) -> BoxValue | None:
    point, near = problem.point_at(centre), []
    for follower in problem.followers:
        response = follower.responder.respond(point[follower.parameters], clock.to_check)
        own = follower.responder.neighbourhood(response) if isinstance(response, Response) else None
        if own is None or not isinstance(response, Response):
            return None
        point[follower.outputs] = response.outputs
        near.append(own)
    trial, region = as_it_stands(problem, point), _Region(problem, centre, radius, near)
    value = math.inf if trial.shortfall else trial.value
    if not region.is_bounded:
        return BoxValue(-math.inf, value)
    for row in problem.program.rows:
        for sign in (-1.0, 1.0) if row.equality else (-1.0,):
            if region.least(row.poly, sign) > POSITIVE:
                return BoxValue(math.inf, value)
    return BoxValue(region.least(problem.program.objective, 1.0), value)


class _Region:
    """The columns are origin + matrix·z and rays, for z = (Δ, each follower's d)."""

    def __init__(
        self, problem: Subproblem, centre: Floats, radius: Floats, near: Sequence[Neighbourhood]
    ) -> None:
        self._near, size = near, len(problem.program.columns)
        outputs = [column for follower in problem.followers for column in follower.outputs]
        self._corners = radius * np.array(list(product((-1.0, 1.0), repeat=len(radius))))
        self._origin = problem.point_at(centre)
        self._origin[outputs] = np.concatenate([one.origin for one in near])
        by_parameter = np.zeros((size, len(radius)))
        by_parameter[problem.parameters, np.arange(len(radius))] = 1.0
        self._pushes, reaches = [], []
        for follower, one in zip(problem.followers, near, strict=True):
            places = np.searchsorted(problem.parameters, follower.parameters)
            by_parameter[np.ix_(np.array(follower.outputs, dtype=int), places)] = one.by_parameter
            # At each corner, d lies in an ellipsoid around −push.
            push = self._corners[:, places] @ one.slopes.T / (2.0 * one.curvature)
            width = np.sqrt((push**2 @ one.curvature)[:, None] / one.curvature)
            self._pushes.append(push)
            reaches.append((width - push).max(axis=0))
        reach = np.concatenate(reaches)
        down, up = (np.concatenate([getattr(one, end) for one in near]) for end in ("down", "up"))
        by_move, rays = np.zeros((2, size, len(reach)))
        by_move[outputs] = block_diag(*(one.by_move for one in near))
        rays[outputs] = block_diag(*(one.rays for one in near))
        self.is_bounded = not (rays.any(axis=0) & (reach >= up - ACTIVE)).any()
        self._matrix, self._rays = (
            np.hstack([by_parameter, by_move]),
            rays[:, -reach <= down + ACTIVE],
        )
        self._lower = np.concatenate([-radius, np.maximum(-reach, down)])
        self._upper = np.concatenate([radius, np.minimum(reach, up)])

    def least(self, poly: Poly, sign: float) -> float:
        """Of sign·poly: its linear part over the ellipsoids or their box, the rest over the box."""
        size = len(self._origin)
        linear, square = np.zeros(size), np.zeros((size, size))
        for monomial, coefficient in poly.items():
            if monomial:
                (linear if len(monomial) == 1 else square)[monomial] += sign * coefficient
        square += square.T
        gradient = linear + square @ self._origin
        here = sign * poly.get((), 0.0) + 0.5 * (linear + gradient) @ self._origin
        bends = self._rays.T @ square @ self._matrix
        along_rays = gradient @ self._rays + np.minimum(
            bends * self._lower, bends * self._upper
        ).sum(1)
        noise = ACTIVE * np.abs(square).max(initial=0.0)
        if (along_rays < -noise).any() or (self._rays.T @ square @ self._rays < 0).any():
            return -math.inf
        slopes, first = gradient @ self._matrix, self._corners.shape[1]
        # Concave in Δ, so least at a corner.
        at_corners = self._corners @ slopes[:first]
        for one, push in zip(self._near, self._pushes, strict=True):
            own = slopes[first : (first := first + len(one.curvature))]
            at_corners -= push @ own + np.sqrt(
                push**2 @ one.curvature * (own**2 @ (1 / one.curvature))
            )
        hessian = self._matrix.T @ square @ self._matrix
        sizes = np.maximum(-self._lower, self._upper)
        worst = -np.abs(hessian)
        np.fill_diagonal(worst, np.minimum(hessian.diagonal(), 0.0))
        in_box = np.minimum(slopes * self._lower, slopes * self._upper).sum()
        return float(here + max(at_corners.min(), in_box) + 0.5 * sizes @ worst @ sizes)
