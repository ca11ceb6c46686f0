"""What the pandapower and PyPSA readers share."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from bilevel.errors import InputError, listed
from bilevel.grid.io.assemble import Rows


@contextmanager
def library_call(library: str, source: str) -> Iterator[None]:
    """Keep another library quiet, and report its failure on a network as bad input."""
    logger = logging.getLogger(library.lower())
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # these libraries have no error type for a malformed network
        raise InputError(
            f"{source} is not a valid {library} network ({type(error).__name__}: {error})"
        ) from error
    finally:
        logger.setLevel(level)


def refuse(source: str, names: Any, what: str, remedy: str) -> None:
    """Raise if there are any `names`: elements that the answer would be wrong without."""
    if len(names):
        raise InputError(f"{source}: cannot represent {what} ({listed(list(names))}); {remedy}")


def remark(names: Any, sentence: str) -> list[str]:
    """The warning about these elements, if there are any."""
    return [f"{sentence}: {listed(list(names))}."] if len(names) else []


def stacked(parts: Sequence[Mapping[str, Any]], labels: Sequence[str], source: str) -> Rows:
    """Tables with the same columns, `in_service` among them, one below the other."""
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    in_service = columns.pop("in_service").astype(bool)
    return Rows(columns, in_service, lambda index: f"{source}, {labels[index]}")
