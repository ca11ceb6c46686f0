"""The one place that tells the two kinds of market apart."""

from collections.abc import Sequence

from bilevel.grid.network import Candidate
from bilevel.planning.markets.base import Markets
from bilevel.planning.markets.horizons import HorizonMarkets
from bilevel.planning.markets.hours import HourMarkets
from bilevel.planning.studies import Study


def markets_of(
    study: Study, built: tuple[Sequence[Candidate], Sequence[int]] | None = None
) -> Markets:
    return (HourMarkets if study.is_plain else HorizonMarkets)(study, built)
