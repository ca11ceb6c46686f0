"""The `bilevel` command. Exit codes: 0 an answer; 1 none, or a failed check; 2 bad input."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from bilevel.cli.arguments import parser
from bilevel.errors import InputError, WorkersLostError

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        from bilevel.cli import commands

        code = int(getattr(commands, options.command)(options))
        sys.stdout.flush()
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except WorkersLostError as error:
        return _fail(f"error: {error}", 1)
    except KeyboardInterrupt as stop:
        return _fail(str(stop) or "interrupted", 130)
    except BrokenPipeError:
        # The reader has gone, as after `| head`; Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        return _fail(f"error: {error}", 2)
    except Exception as error:
        if os.environ.get("BILEVEL_DEBUG"):
            raise
        hint = "set BILEVEL_DEBUG=1 to see where"
        return _fail(f"internal error: {type(error).__name__}: {error} ({hint})", 1)
    return code


def _fail(message: str, code: int) -> int:
    print(f"bilevel: {message}", file=sys.stderr)
    return code
