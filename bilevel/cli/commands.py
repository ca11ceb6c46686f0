"""One function per command: call the library, print, and give the exit code."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import bilevel
from bilevel.cli.inputs import (
    MODEL_OPTIONS,
    case_of,
    case_with_periods,
    model_options,
    reading_options,
    warn,
)
from bilevel.cli.outputs import check_outputs, checkpoint_of, finish, of_record, resumable
from bilevel.errors import InputError
from bilevel.grid.io.bundled import bundled_cases
from bilevel.grid.io.cases import CASE_OPTIONS
from bilevel.progress import ProgressLine
from bilevel.records import Record
from bilevel.report import study_text, text
from bilevel.report.grids import check_row_count, grid_names
from bilevel.report.horizon_text import horizon_text

# The library's heavier parts are imported where they are used: an OPF should not wait for Pyomo.


def cases(options: Namespace) -> int:
    from bilevel.planning.study_file import bundled_studies

    listed = {"cases": bundled_cases(), "studies": bundled_studies()}
    sections = (text.facts(name.capitalize(), entries) for name, entries in listed.items())
    print(json.dumps(listed, indent=1) if options.json else "\n\n".join(sections))
    return 0


def opf(options: Namespace) -> int:
    if options.window is not None:
        return _opf_in_windows(options)
    for name in ("overlap", "checkpoint", "workers", "scheduler"):
        if vars(options)[name] is not None:
            raise InputError(f"--{name} goes with --window")
    network = case_of(options)
    if options.json or options.out:
        check_row_count(network)
    check_outputs(options, network.sources, tables=grid_names(network))
    result = bilevel.solve_opf(network, **model_options(options, network), method=options.method)
    summary = horizon_text if network.periods else of_record(text.opf_text)
    return finish(options, result, summary, result.status.has_answer, result.message)


def _opf_in_windows(options: Namespace) -> int:
    options.periods = options.periods or "all"
    network, checkpoint = case_of(options), checkpoint_of(options)
    tables = ("windows", "periods", *grid_names(network))
    check_outputs(options, network.sources, checkpoint, tables)
    with resumable(checkpoint), ProgressLine() as progress:
        result = bilevel.solve_rolling(
            network,
            **model_options(options, network),
            method=options.method,
            window=options.window,
            overlap=options.overlap or 0,
            checkpoint=checkpoint,
            keep_checkpoint=True,
            progress=progress,
            workers=options.workers,
            scheduler=options.scheduler,
        )
    code = finish(options, result, horizon_text, result.status.has_answer, result.message)
    if checkpoint is not None:
        Path(checkpoint).unlink(missing_ok=True)
    return code


def verify(options: Namespace) -> int:
    from bilevel.report.saved import is_saved_result

    if is_saved_result(options.case):
        names = (*MODEL_OPTIONS, *CASE_OPTIONS, "solution")
        if any(vars(options)[name] is not None for name in names):
            raise InputError(f"{options.case} is a saved result, with its own model and solution")
        result = bilevel.verify_saved(options.case, options.tolerance)
    else:
        network = case_of(options)
        result = bilevel.verify(
            network,
            **model_options(options, network),
            solution=options.solution,
            tolerance=options.tolerance,
        )
    cause = "; ".join(map(str, result.failures))
    return finish(options, result, of_record(text.verification_text), result.passed, cause)


def kkt(options: Namespace) -> int:
    from bilevel.opf.conditions import opf_conditions, periods_to_show

    is_latex, in_rows = options.format == "latex", options.rows or options.full
    if in_rows and options.mode != "kkt":
        raise InputError(f"--mode {options.mode} is written in symbols: drop --rows and --full")
    is_as_given = in_rows or options.periods is not None
    network = case_of(options) if is_as_given else case_with_periods(options, periods_to_show)
    _, system = opf_conditions(network, **model_options(options, network))
    if in_rows:
        limits = (None, None) if options.full else ()
        page = system.to_latex(*limits) if is_latex else text.KKT_KEY + system.to_text(*limits)
    else:
        symbolic = system.symbolic(options.mode)
        page = symbolic.to_latex(standalone=True) if is_latex else "\n" + symbolic.to_text()
    with suppress(AttributeError):  # A redirected stream may be in a code page that has no ∀.
        sys.stdout.reconfigure(encoding="utf-8")  # type: ignore[union-attr]
    print(page if is_latex else text.kkt_title(network.name, network.base_mva) + page)
    return 0


def compare(options: Namespace) -> int:
    network = bilevel.load_case(options.case, **reading_options(options))
    check_outputs(options, network.sources)
    result = bilevel.compare(network, **model_options(options, network))
    cause = f"{result.message}, so there is nothing to compare with"
    return finish(options, result, of_record(text.comparison_text), result.ac is not None, cause)


def pricing(options: Namespace) -> int:
    return _solve_study(
        options, bilevel.PricingStudy, bilevel.solve_pricing, study_text.pricing_text
    )


def expand(options: Namespace) -> int:
    return _solve_study(
        options, bilevel.ExpansionStudy, bilevel.solve_expansion, study_text.expansion_text
    )


def evaluate(options: Namespace) -> int:
    from bilevel.planning.decisions import is_study, study_of
    from bilevel.report.saved import is_saved_result, load_saved

    decision = {"circuits": options.circuits, "charges": options.charges}
    reading = reading_options(options)
    if reading.keys() - {"load_by"}:
        if is_saved_result(options.source) or is_study(options.source):
            flag = min(reading.keys() - {"load_by"}).replace("_", "-")
            raise InputError(f"--{flag} is for a case; a study file has it as a key beside `case`")
        study = study_of(bilevel.load_case(options.source, **reading))
    elif is_saved_result(options.source):
        saved = load_saved(options.source)
        study = saved.study
        decision = decision if any(decision.values()) else vars(saved.decision)
    else:
        study = study_of(options.source)
    warn(study.network)
    checkpoint = checkpoint_of(options)
    table = [] if options.scenarios is None else [Path(options.scenarios)]
    check_outputs(options, [*study.sources, *table], checkpoint)
    with resumable(checkpoint), ProgressLine() as progress:
        result = bilevel.evaluate(
            replace(study, **model_options(options, study.network)),
            options.scenarios,
            **decision,
            checkpoint=checkpoint,
            keep_checkpoint=True,
            load_by=options.load_by,
            progress=progress,
            workers=options.workers,
            scheduler=options.scheduler,
            ties=options.ties,
        )
    has_answer = len(result.unsolved) < len(result.rows)
    code = finish(
        options,
        result,
        of_record(study_text.evaluation_text),
        has_answer,
        "no scenario has an answer",
    )
    if checkpoint is not None:
        Path(checkpoint).unlink(missing_ok=True)
    return code


def solve(options: Namespace) -> int:
    from bilevel.report.instance import instance_record, instance_text

    model = bilevel.load_instance(options.file, options.aux)
    with _solving(options) as arguments:
        result = bilevel.solve(model, [model.follower], **arguments)
    record = instance_record(model, result)
    print(json.dumps(record, indent=1, allow_nan=False) if options.json else instance_text(record))
    if not result.status.has_answer:
        print(f"bilevel: no answer; the status is {result.status}", file=sys.stderr)
    return 0 if result.status.has_answer else 1


@contextmanager
def _solving(options: Namespace) -> Iterator[dict[str, Any]]:
    """The arguments that all solves share. A log keeps out of the way of `--json`."""
    names = ("mode", "solver", "time_limit", "gap", "ties", "tee")
    arguments = {name: vars(options)[name] for name in names}
    arguments["solver_options"] = dict(options.solver_options or ())
    with ProgressLine() as progress, redirect_stdout(sys.stderr if options.json else sys.stdout):
        yield arguments | {"progress": False if options.tee else progress}


def _solve_study(
    options: Namespace, kind: Any, solve: Any, summary: Callable[[Record], str]
) -> int:
    from bilevel.planning.study_file import as_study

    study = as_study(options.study, kind)
    check_outputs(options, study.sources)
    warn(study.network)
    with _solving(options) as arguments:
        result = solve(study, **arguments, workers=options.workers, scheduler=options.scheduler)
    return finish(options, result, of_record(summary), result.status.has_answer, result.message)
