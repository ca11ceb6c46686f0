"""The market's equally good answers: other prices for a dispatch, or other dispatches."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog

from bilevel.arrays import Floats
from bilevel.opf.direct.check import kkt_residuals, missed_equation
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.direct.problem import Point
from bilevel.tolerances import ACTIVE, INDIFFERENT, RANK


@dataclass(frozen=True)
class PriceTies:
    """Multipliers `directions @ t` can be added to a clearing's wherever `limits @ t <= room`."""

    cleared: Clearing
    rows: Any
    directions: Floats
    prices: Floats
    limits: Floats
    room: Floats

    def moved(self, amounts: Floats) -> Clearing:
        point, problem = self.cleared.point, self.cleared.problem
        change, islands = self.directions @ amounts, len(point.mu)
        gamma = point.gamma.copy()
        gamma[self.rows] += change[islands:]
        gamma[np.abs(gamma) < RANK * problem.price_scale] = 0.0
        moved = problem.point(point.x, point.mu + change[:islands], gamma, point.flow)
        return _at(self.cleared, moved)


def price_ties(cleared: Clearing) -> PriceTies | None:
    """The other multipliers of this dispatch; None if they are unique."""
    point, problem = cleared.point, cleared.problem
    offers, physics, islands = problem.offers, problem.physics, len(point.mu)
    near = ACTIVE * problem.power_scale
    at_upper = point.flow.flows >= problem.flow_upper - near
    at_lower = point.flow.flows <= problem.flow_lower + near
    rows = np.flatnonzero(at_upper | at_lower)
    held = (point.x <= offers.lower + near) * 1.0 - (point.x >= offers.upper - near)
    jacobian = physics.jacobian(point.flow, rows, offers.bus[held == 0])
    directions = null_space(jacobian.T, rcond=RANK) if jacobian.size else np.eye(len(jacobian))
    if not directions.size:
        return None
    prices = np.empty((len(point.price), directions.shape[1]))
    for column, direction in enumerate(directions.T):
        gamma = np.zeros_like(point.gamma)
        gamma[rows] = direction[islands:]
        prices[:, column] = physics.multipliers(point.flow, direction[:islands], gamma)[1]
    side = at_upper[rows] * 1.0 - at_lower[rows]
    limits = np.vstack([-side[:, None] * directions[islands:], held[:, None] * prices[offers.bus]])
    limits[np.abs(limits) < 1e-10] = 0.0
    room = np.concatenate([side * point.gamma[rows], held * problem.reduced_cost(point)])
    return PriceTies(cleared, rows, directions, prices, limits, np.maximum(room, 0.0))


@dataclass(frozen=True)
class DispatchTies:
    """The offers taken can move by `directions @ t` wherever `limits @ t <= room`."""

    cleared: Clearing
    directions: Floats
    limits: Floats
    room: Floats

    def moved(self, amounts: Floats) -> Clearing:
        return _dispatching(self.cleared, self.cleared.point.x + self.directions @ amounts)


def dispatch_ties(cleared: Clearing) -> DispatchTies | None:
    """The other dispatches that are as cheap as this one; None if it is unique.

    These are the moves that cost nothing and along which the Lagrangian has no curvature, which is
    all of them when the Lagrangian is convex.
    """
    point, problem = cleared.point, cleared.problem
    offers, physics, islands = problem.offers, problem.physics, len(point.mu)
    indifferent = INDIFFERENT * problem.price_scale
    is_indifferent = np.abs(problem.reduced_cost(point)) <= indifferent
    movable = np.flatnonzero(is_indifferent & (offers.quadratic == 0))
    if len(movable) < 2:
        return None
    buses, binding = offers.bus[movable], np.flatnonzero(np.abs(point.gamma) > indifferent)
    kept = physics.jacobian(point.flow, binding, buses)
    curvature = problem.hessian(point, movable, convex=True) / problem.price_scale
    basis = null_space(np.vstack([kept, curvature]), rcond=RANK)
    if not basis.size:
        return None
    limited = np.flatnonzero(np.isfinite(problem.flow_upper) | np.isfinite(problem.flow_lower))
    moves = np.vstack([basis, physics.jacobian(point.flow, limited, buses)[islands:] @ basis])
    moves[np.abs(moves) < RANK] = 0.0
    now = np.concatenate([point.x[movable], point.flow.flows[limited]])
    up = np.concatenate([offers.upper[movable], problem.flow_upper[limited]]) - now
    down = now - np.concatenate([offers.lower[movable], problem.flow_lower[limited]])
    limits, room = np.vstack([moves, -moves]), np.maximum(np.concatenate([up, down]), 0.0)
    matters = np.isfinite(room) & limits.any(axis=1)
    directions = np.zeros((len(point.x), basis.shape[1]))
    directions[movable] = basis
    return DispatchTies(cleared, directions, limits[matters], room[matters])


def tied_dispatch(cleared: Clearing, weights: Floats) -> Clearing:
    """Among the dispatches as cheap as this one, that with the least Σ weights·g."""
    ties = dispatch_ties(cleared)
    if ties is None:
        return cleared
    slope = weights[cleared.problem.offers.generator] @ ties.directions
    if not (np.abs(slope) > 1e-9 * np.abs(weights).max()).any():
        return cleared
    found = linprog(slope, ties.limits, ties.room, bounds=(None, None))
    return ties.moved(found.x) if found.success else cleared


def _dispatching(cleared: Clearing, x: Floats) -> Clearing:
    point, problem = cleared.point, cleared.problem
    for limit in (problem.offers.lower, problem.offers.upper):
        x = np.where(np.abs(x - limit) < 0.1 * ACTIVE * problem.power_scale, limit, x)
    flow = problem.power_flow(x, point.flow)
    return _at(cleared, problem.point(x, point.mu, point.gamma, flow)) if flow else cleared


def _at(cleared: Clearing, point: Point) -> Clearing:
    """The same market at an equally good point, if that passes the KKT check."""
    residuals = kkt_residuals(cleared.problem, point)
    if missed_equation(cleared.problem, point, residuals):
        return cleared
    return replace(cleared, point=point, residuals=residuals, proven=cleared.best_optimality)
