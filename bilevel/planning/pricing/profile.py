"""A pricing study's objective along one of its charges."""

from dataclasses import replace

import numpy as np
from pyomo.core import quicksum

from bilevel.errors import InputError
from bilevel.mpec.profile.sweep import Profile, profile
from bilevel.mpec.result import Result
from bilevel.planning.pricing.model import pricing_model
from bilevel.planning.pricing.solve import PricingResult
from bilevel.planning.pricing.tariffs import Tariffs


def charge_profile(result: PricingResult, charge: int, scenario: int) -> Profile:
    """The other charges are held. The price is the mean that one scenario's loads pay."""
    study, tariff = result.study, result.charges + result.demand_charges
    if not isinstance(charge, int) or not 0 <= charge < len(tariff):
        raise InputError(f"charge is {charge!r}; the study has 0 to {len(tariff) - 1}")
    tariffs = Tariffs(study)
    model, followers = pricing_model(tariffs)
    for at, value in enumerate(tariff):
        model.charge[at].value = value
        model.charge[at].fixed = at != charge
    loads = np.maximum(tariffs.loads(scenario), 0.0)
    shares = (loads / (loads.sum() or 1.0)).T.tolist()
    mean = quicksum(
        share * price
        for bus, own in zip(study.network.buses.number.tolist(), shares, strict=True)
        for share, price in zip(own, followers[scenario].prices(bus), strict=True)
        if share
    )
    solved = Result(
        result.status, result.objective, result.bound, result.certificate, ties=study.ties
    )
    prices = {"mean price at the loads ($/MWh)": mean} if loads.any() else {}
    blocks = [one.market.block for one in followers]
    found = profile(model, blocks, model.charge[charge], prices=prices, result=solved)
    return replace(found, variable=f"charge on {charge_names(result)[charge]} ($/MWh)")


def charge_names(result: PricingResult) -> list[str]:
    study, names = result.study, []
    for payer, charges in (("generators", study.charges), ("loads", study.demand_charges)):
        for buses in (charge.buses for charge in charges):
            listed = ", ".join(map(str, buses[:3])) + f" and {len(buses) - 3} more" * (
                len(buses) > 3
            )
            names.append(f"{payer} at bus{'es' * (len(buses) > 1)} {listed}")
    return names
