"""A circuit that expansion may add to a network."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Candidate:
    """A circuit that could be built up to `max_circuits` times, at `cost` dollars each.

    Its buses may be given by name. Studies and networks hold it with their numbers.
    """

    from_bus: int
    to_bus: int
    x: float
    r: float = 0.0
    rating_mw: float = np.inf
    cost: float = 0.0
    max_circuits: int = 1
    tap: float = 1.0
    shift_deg: float = 0.0
    angle_min_deg: float = -np.inf
    angle_max_deg: float = np.inf
