import pickle
from dataclasses import replace

import numpy as np
import pytest

from bilevel.errors import InputError
from bilevel.grid import Branches, Buses, Candidate, Generators, Network, load_case

NO_UNITS, NO_BRANCHES = Generators([], []), Branches([], [], [])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Buses([1, 2, 1]), "Buses row 3: bus 1 is listed twice"),
        (lambda: Buses([1, 2.5]), "Buses row 2: number is 2.5"),
        (lambda: Buses(["a"]), "real numbers"),
        (lambda: Buses([1, 2], [0, np.nan]), "row 2: demand_mw is not a number"),
        (lambda: Buses([1, 2], np.inf), "demand_mw is inf"),
        (lambda: Buses([1, 2], [1, 2, 3]), "3 values for 2 rows"),
        (lambda: Generators([1], 5, 6), "exceeds"),
        (lambda: Generators([1], np.inf, np.inf), "fixed at inf"),
        (lambda: Generators([1], 5, cost_quadratic=-1), "not convex"),
        (lambda: Generators([1], 5, cost_curve=[[(0, 0), (1, 9), (2, 10)]]), "not convex"),
        (lambda: Generators([1], 5, cost_curve=[[(1, 0), (0, 9)]]), "must rise"),
        (lambda: Generators([1], 5, cost_curve=[(0, 0)]), "one sequence"),
        (lambda: Branches([1], [2], np.inf), "x is inf"),
        (lambda: Branches([1], [2], 1, rating_mw=0), "inf for no limit"),
        (lambda: Branches([1], [2], 1, tap=0), "tap ratio"),
        (lambda: Branches([1], [2], 1, angle_min_deg=5, angle_max_deg=1), "no angle"),
        (lambda: Network(Buses([1]), Generators([2], 5), NO_BRANCHES), "no bus 2"),
        (lambda: Network(Buses([]), NO_UNITS, NO_BRANCHES), "no bus in service"),
        (lambda: replace(load_case("pjm5"), base_mva=0), "MVA base"),
        (lambda: load_case("pjm5").with_demand([1, 2]), "2 values for 5 rows"),
        (lambda: load_case("pjm5").with_circuits([Candidate(1, 9, 0.1)], [1]), "no bus 9"),
    ],
)
def test_a_network_built_by_hand_is_checked(build, message):
    with pytest.raises(InputError, match=message) as caught:
        build()
    # Errors cross process boundaries when scenarios run in parallel.
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_columns_are_read_only_copies():
    demand = np.array([1.0, 2.0])
    buses = Buses([1, 2], demand)
    demand[0] = 9
    assert buses.demand_mw.tolist() == [1, 2]
    with pytest.raises(ValueError, match="read-only"):
        buses.demand_mw[0] = 9


def test_built_circuits_follow_the_other_branches():
    network = load_case("garver6").with_circuits([Candidate(2, 6, 0.3), Candidate(4, 6, 1)], [2, 0])
    assert network.branches.to_bus[6:].tolist() == [6, 6]
    assert network.branches.row[6:].tolist() == [7, 8]
