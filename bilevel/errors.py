"""The errors that are no bug. The command line prints them without a traceback."""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Bad input or usage. The message names the file, the place and the cause."""


class MissingExtraError(InputError, ImportError):
    """An optional package is not installed. The message names the command that installs it."""


class WorkersLostError(RuntimeError):
    """The processes or the cluster that were solving have gone. The input is not at fault."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.partition('.')[0]} ({error}). "
            f'In your clone of bilevel-opf, run: pip install ".[{extra}]"'
        ) from None


def listed(items: Sequence[object], most: int = 5) -> str:
    """The first few items, for a message."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
