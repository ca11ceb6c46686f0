"""What a command writes and prints. Its files are checked before it solves anything."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import bilevel
from bilevel.errors import InputError
from bilevel.files.atomic import check_writable, is_same_file
from bilevel.records import Record


def check_outputs(
    options: Namespace,
    inputs: Collection[Path],
    checkpoint: str | None = None,
    tables: Collection[str] = (),
) -> None:
    """Raise unless each output can be written, and replaces neither an input nor another output.

    Args:
        tables: any that the result will have beyond the usual ones.
    """
    given = vars(options)
    folder, overwrite = given.get("out"), given.get("overwrite", False)
    taken = dict.fromkeys(() if overwrite else inputs, "an input")
    if folder is not None:
        from bilevel.report.destination import check_destination, files_written

        check_destination(folder, options.command, inputs, overwrite, tables)
        for file in files_written(Path(os.path.realpath(folder)), options.command, tables):
            taken |= dict.fromkeys((file, *file.parents), "part of --out")
    if options.plot is not None:
        from bilevel.report.plots import check_plot_file

        check_plot_file(options.plot)
    for flag, path in (("--plot", options.plot), ("--checkpoint", checkpoint)):
        if path is not None:
            for file, role in taken.items():
                if is_same_file(path, file):
                    raise InputError(f"cannot write {path} for {flag}: it is {role}")
            check_writable(path)
            taken[Path(path)] = f"the file of {flag}"


def checkpoint_of(options: Namespace) -> str | None:
    if options.checkpoint is None and options.out:
        return f"{os.path.realpath(options.out)}.checkpoint"
    return options.checkpoint


@contextmanager
def resumable(checkpoint: str | None) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        advice = "run the same command to resume" if checkpoint else "with --out it could resume"
        raise KeyboardInterrupt(f"interrupted; {advice}") from None


def of_record(summary: Callable[[Record], str]) -> Callable[[Any], str]:
    return lambda result: summary(result.to_dict())


def finish(
    options: Namespace, result: Any, summary: Callable[[Any], str], is_good: bool, cause: str
) -> int:
    try:
        if vars(options).get("out"):
            bilevel.save_result(result, options.out, overwrite=options.overwrite)
        if vars(options).get("plot") and is_good:
            bilevel.plot(result, path=options.plot)
    finally:
        # A full disk must not cost the user an answer that took minutes.
        if options.json:
            print(json.dumps(result.to_dict(), indent=1, allow_nan=False))
        else:
            print(summary(result))
    if not is_good:
        print(f"bilevel: {cause}", file=sys.stderr)
    return 0 if is_good else 1
