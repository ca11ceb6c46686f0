"""The files that a command is about to write, checked before it solves anything."""

import os
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

from bilevel.errors import InputError
from bilevel.files.atomic import check_writable, is_same_file


def check_outputs(
    options: Namespace, inputs: Collection[Path], checkpoint: str | None = None
) -> None:
    """Raise unless each output can be written, and replaces neither an input nor another output."""
    given = vars(options)
    folder, overwrite = given.get("out"), given.get("overwrite", False)
    taken = dict.fromkeys(() if overwrite else inputs, "an input")
    if folder is not None:
        from bilevel.report.destination import check_destination, files_written

        check_destination(folder, options.command, inputs, overwrite)
        for file in files_written(Path(os.path.realpath(folder)), options.command):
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
