"""Demand that a study makes respond to the price: bids, and curves for the case's own load."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bilevel.grid.network import Network
from bilevel.planning.checks import StudyError, bus_numbers, check_number, check_positive, own_buses


@dataclass(frozen=True)
class Bid:
    """Up to `quantity_mw` on top of Pd. Its d-th MW is worth `price` − `slope`·d $/MWh."""

    bus: int | str
    quantity_mw: float
    price: float
    slope: float = 0.0
    name: str = ""


@dataclass(frozen=True)
class DemandCurve:
    """Makes a `share` of Pd at `buses` a straight demand curve, in every scenario and period.

    At `price`, in $/MWh, it takes just that load, and has this `elasticity`: with −0.2, a price
    that is 10% higher takes 2% off. The sign may be left out.
    """

    buses: Sequence[int]
    price: float
    elasticity: float
    share: float = 1.0


def checked_bids(bids: Sequence[Bid], network: Network) -> tuple[Bid, ...]:
    """With their buses as numbers."""
    if not isinstance(bids, Sequence):
        raise StudyError(("bid",), "give a list of Bid; a table of Bids goes in the Network")
    checked = []
    for number, bid in enumerate(bids):
        place = ("bid", number)
        if not isinstance(bid, Bid):
            raise StudyError(place, f"{bid!r} is not a Bid")
        check_number((*place, "quantity_mw"), bid.quantity_mw, least=0.0)
        check_number((*place, "price"), bid.price)
        check_number((*place, "slope"), bid.slope, least=0.0)
        if not isinstance(bid.name, str):
            raise StudyError((*place, "name"), f"{bid.name!r} is not text")
        checked.append(replace(bid, bus=bus_numbers((*place, "bus"), [bid.bus], network)[0]))
    return tuple(checked)


def checked_curves(curves: Sequence[DemandCurve], network: Network) -> tuple[DemandCurve, ...]:
    """With their buses as numbers."""
    taken: dict[int, int] = {}
    checked = []
    for number, curve in enumerate(curves):
        place = ("demand_curve", number)
        if not isinstance(curve, DemandCurve):
            raise StudyError(place, f"{curve!r} is not a DemandCurve")
        check_positive((*place, "price"), curve.price)
        check_positive((*place, "share"), curve.share, most=1.0)
        check_number((*place, "elasticity"), curve.elasticity)
        if curve.elasticity == 0:
            raise StudyError((*place, "elasticity"), "0 is fixed demand, which needs no curve")
        checked.append(replace(curve, buses=own_buses(place, curve.buses, network, taken)))
    return tuple(checked)
