"""What the parts of a study check themselves with."""

from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

from bilevel.errors import InputError
from bilevel.grid.network import Network

Place = tuple[str | int, ...]
"""A key of a study, such as ("charge", 1, "max") for the second charge's."""


class StudyError(InputError):
    """A fault at one place of a study. A file reader adds the file and the line."""

    def __init__(self, place: Place, cause: str) -> None:
        words = [f"{part + 1}," if isinstance(part, int) else part for part in place]
        super().__init__(f"{' '.join(words).rstrip(',')}: {cause}")
        self.place = place


def check_number(place: Place, value: Any, least: float = -1e15, most: float = 1e15) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise StudyError(place, f"{value!r} is not a number")
    if value < least:
        raise StudyError(place, f"{value} is below {least:g}")
    if not value <= most:
        raise StudyError(place, f"{value} is above {most:g}")


def check_positive(place: Place, value: Any, most: float = 1e15) -> None:
    check_number(place, value, 0.0, most)
    if value == 0:
        raise StudyError(place, "must be above 0")


def check_choice(key: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise StudyError((key,), f"{value!r} is not one of {', '.join(choices)}")


def are_integers(buses: Iterable[object]) -> bool:
    return all(isinstance(bus, Integral) for bus in buses)


def bus_numbers(place: Place, buses: Any, network: Network) -> list[int]:
    if isinstance(buses, str | dict) or not isinstance(buses, Collection) or not len(buses):
        raise StudyError(place, f"{buses!r} is not a list of bus numbers or names")
    try:
        return [network.bus_number(bus) for bus in buses]
    except InputError as error:
        raise StudyError(place, str(error)) from None


def own_buses(place: Place, buses: Any, network: Network, taken: dict[int, Any]) -> list[int]:
    """Those of an entry such as ("charge", 1), which no earlier one of its kind has `taken`."""
    numbers = bus_numbers((*place, "buses"), buses, network)
    for bus in numbers:
        if bus in taken:
            cause = f"bus {bus} is already in {place[0]} {taken[bus] + 1}"
            raise StudyError((*place, "buses"), cause)
        taken[bus] = place[1]
    return numbers
