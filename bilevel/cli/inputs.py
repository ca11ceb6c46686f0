"""The case and the model that a command's flags ask for."""

import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from bilevel.errors import InputError
from bilevel.grid.io.cases import CASE_OPTIONS, load_case
from bilevel.grid.network import Network
from bilevel.grid.snapshot import first_period

MODEL_OPTIONS = ("losses", "b_loss", "reference_bus")


def case_of(options: Namespace) -> Network:
    network = load_case(options.case, **reading_options(options))
    if "periods" in vars(options) and options.periods is None:
        network = first_period(network)
    warn(network)
    return network


def case_with_periods(options: Namespace, how_many: Callable[[Network], int]) -> Network:
    """With its first periods, if it has several."""
    network = load_case(options.case, **reading_options(options), periods="all")
    count, total = how_many(network), len(network.horizon)
    if count < total:
        note = f"the first {count} of {total} periods are shown; see --periods"
        print(f"bilevel: {note}", file=sys.stderr)
    network = first_period(network) if total == 1 else network.select_periods(count)
    warn(network)
    return network


def reading_options(options: Namespace) -> dict[str, Any]:
    """The arguments of `load_case` that were given."""
    given = {name: vars(options).get(name) for name in CASE_OPTIONS}
    if pairs := given["series"]:
        given["series"] = {name: [file for key, file in pairs if key == name] for name, _ in pairs}
    return {name: value for name, value in given.items() if value is not None}


def warn(network: Network) -> None:
    for warning in network.warnings:
        print(f"bilevel: warning: {warning}", file=sys.stderr)


def model_options(options: Namespace, network: Network) -> dict[str, Any]:
    """The model's options that were given."""
    given = {name: vars(options).get(name) for name in MODEL_OPTIONS}
    if options.reference_bus is not None:
        try:
            given["reference_bus"] = network.bus_directory.find_written(options.reference_bus)
        except InputError as error:
            raise InputError(f"--reference-bus: {error}") from None
    return {name: value for name, value in given.items() if value is not None}
