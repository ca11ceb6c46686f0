"""One function per command: call the library, print, and give the exit code."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import bilevel
from bilevel.cli.outputs import check_outputs
from bilevel.errors import InputError
from bilevel.grid.io.bundled import bundled_cases
from bilevel.grid.io.cases import CASE_OPTIONS
from bilevel.grid.network import Network
from bilevel.grid.snapshot import first_period
from bilevel.progress import ProgressLine
from bilevel.records import Record
from bilevel.report import text

# The library's heavier parts are imported where they are used: an OPF should not wait for Pyomo.

_MODEL_OPTIONS = ("losses", "b_loss", "reference_bus")


def cases(options: Namespace) -> int:
    from bilevel.planning.study_file import bundled_studies

    listed = {"cases": bundled_cases(), "studies": bundled_studies()}
    sections = (text.facts(name.capitalize(), entries) for name, entries in listed.items())
    print(json.dumps(listed, indent=1) if options.json else "\n\n".join(sections))
    return 0


def opf(options: Namespace) -> int:
    network = _case(options)
    check_outputs(options, network.sources)
    result = bilevel.solve_opf(network, **_model(options, network), method=options.method)
    return _finish(options, result, text.opf_text, result.status.has_answer, result.message)


def verify(options: Namespace) -> int:
    from bilevel.report.saved import is_saved_result

    if is_saved_result(options.case):
        names = (*_MODEL_OPTIONS, *CASE_OPTIONS, "solution")
        if any(vars(options)[name] is not None for name in names):
            raise InputError(f"{options.case} is a saved result, with its own model and solution")
        result = bilevel.verify_saved(options.case, options.tolerance)
    else:
        network = _case(options)
        result = bilevel.verify(
            network,
            **_model(options, network),
            solution=options.solution,
            tolerance=options.tolerance,
        )
    cause = "; ".join(map(str, result.failures))
    return _finish(options, result, text.verification_text, result.passed, cause)


def kkt(options: Namespace) -> int:
    from bilevel.opf.conditions import opf_conditions

    is_latex, in_rows = options.format == "latex", options.rows or options.full
    if in_rows and options.mode != "kkt":
        raise InputError(f"--mode {options.mode} is written in symbols: drop --rows and --full")
    network = _case(options)
    _, system = opf_conditions(network, **_model(options, network))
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
    network = _case(options)
    check_outputs(options, network.sources)
    result = bilevel.compare(network, **_model(options, network))
    cause = f"{result.message}, so there is nothing to compare with"
    return _finish(options, result, text.comparison_text, result.ac is not None, cause)


def pricing(options: Namespace) -> int:
    return _solve_study(options, bilevel.PricingStudy, bilevel.solve_pricing, text.pricing_text)


def expand(options: Namespace) -> int:
    return _solve_study(
        options, bilevel.ExpansionStudy, bilevel.solve_expansion, text.expansion_text
    )


def evaluate(options: Namespace) -> int:
    from bilevel.planning.decisions import is_study, study_of
    from bilevel.report.saved import is_saved_result, load_saved

    decision = {"circuits": options.circuits, "charges": options.charges}
    reading = _reading(options)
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
    _warn(study.network)
    checkpoint = options.checkpoint
    if checkpoint is None and options.out:
        checkpoint = f"{os.path.realpath(options.out)}.checkpoint"
    table = [] if options.scenarios is None else [Path(options.scenarios)]
    check_outputs(options, [*study.sources, *table], checkpoint)
    try:
        with ProgressLine() as progress:
            result = bilevel.evaluate(
                replace(study, **_model(options, study.network)),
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
    except KeyboardInterrupt:
        advice = "run the same command to resume" if checkpoint else "with --out it could resume"
        print(f"bilevel: interrupted; {advice}", file=sys.stderr)
        return 130
    has_answer = len(result.unsolved) < len(result.rows)
    code = _finish(options, result, text.evaluation_text, has_answer, "no scenario has an answer")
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
    _warn(study.network)
    with _solving(options) as arguments:
        result = solve(study, **arguments, workers=options.workers, scheduler=options.scheduler)
    return _finish(options, result, summary, result.status.has_answer, result.message)


def _case(options: Namespace) -> Network:
    network = bilevel.load_case(options.case, **_reading(options))
    if vars(options).get("periods") is None:
        network = first_period(network)
    _warn(network)
    return network


def _reading(options: Namespace) -> dict[str, Any]:
    """The arguments of `load_case` that were given."""
    given = {name: vars(options).get(name) for name in CASE_OPTIONS}
    if pairs := given["series"]:
        given["series"] = {name: [file for key, file in pairs if key == name] for name, _ in pairs}
    return {name: value for name, value in given.items() if value is not None}


def _warn(network: Network) -> None:
    for warning in network.warnings:
        print(f"bilevel: warning: {warning}", file=sys.stderr)


def _model(options: Namespace, network: Network) -> dict[str, Any]:
    """The model's options that were given."""
    given = {name: vars(options).get(name) for name in _MODEL_OPTIONS}
    if options.reference_bus is not None:
        try:
            given["reference_bus"] = network.bus_directory.find_written(options.reference_bus)
        except InputError as error:
            raise InputError(f"--reference-bus: {error}") from None
    return {name: value for name, value in given.items() if value is not None}


def _finish(
    options: Namespace, result: Any, summary: Callable[[Record], str], is_good: bool, cause: str
) -> int:
    try:
        if vars(options).get("out"):
            bilevel.save_result(result, options.out, overwrite=options.overwrite)
        if vars(options).get("plot") and is_good:
            bilevel.plot(result, path=options.plot)
    finally:
        # A full disk must not cost the user an answer that took minutes.
        record = result.to_dict()
        print(json.dumps(record, indent=1, allow_nan=False) if options.json else summary(record))
    if not is_good:
        print(f"bilevel: {cause}", file=sys.stderr)
    return 0 if is_good else 1
