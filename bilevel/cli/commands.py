"""One function per command: call the library, print, and give the exit code."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import bilevel
from bilevel.cli.progress import ProgressLine
from bilevel.errors import InputError
from bilevel.grid.io.bundled import bundled_cases
from bilevel.grid.network import Network
from bilevel.records import Record
from bilevel.report import text

# The library's heavier parts are imported where they are used: an OPF should not wait for Pyomo.


def cases(options: Namespace) -> int:
    from bilevel.planning.study_file import bundled_studies

    listed = {"cases": bundled_cases(), "studies": bundled_studies()}
    sections = (text.facts(name.capitalize(), entries) for name, entries in listed.items())
    print(json.dumps(listed, indent=1) if options.json else "\n\n".join(sections))
    return 0


def opf(options: Namespace) -> int:
    _check_outputs(options)
    result = bilevel.solve_opf(_case(options.case), **_model(options), method=options.method)
    return _finish(options, result, text.opf_text, result.status.has_answer, result.message)


def verify(options: Namespace) -> int:
    from bilevel.report.saved import is_saved_result

    if is_saved_result(options.case):
        if _model(options) or options.solution:
            raise InputError(f"{options.case} is a saved result, with its own model and solution")
        result = bilevel.verify_saved(options.case, options.tolerance)
    else:
        result = bilevel.verify(
            _case(options.case),
            **_model(options),
            solution=options.solution,
            tolerance=options.tolerance,
        )
    cause = "; ".join(map(str, result.failures))
    return _finish(options, result, text.verification_text, result.passed, cause)


def kkt(options: Namespace) -> int:
    from bilevel.opf.follower.conditions import opf_conditions

    network = _case(options.case)
    _, system = opf_conditions(network, **_model(options))
    limits = (None, None) if options.full else ()
    print(
        system.to_latex(*limits)
        if options.format == "latex"
        else text.kkt_key(network.name, network.base_mva) + system.to_text(*limits)
    )
    return 0


def compare(options: Namespace) -> int:
    _check_outputs(options)
    result = bilevel.compare(_case(options.case), **_model(options))
    cause = "PYPOWER's AC OPF did not converge, so there is nothing to compare with"
    return _finish(options, result, text.comparison_text, result.ac is not None, cause)


def pricing(options: Namespace) -> int:
    return _solve_study(options, bilevel.PricingStudy, bilevel.solve_pricing, text.pricing_text)


def expand(options: Namespace) -> int:
    return _solve_study(
        options, bilevel.ExpansionStudy, bilevel.solve_expansion, text.expansion_text
    )


def evaluate(options: Namespace) -> int:
    from bilevel.planning.decisions import study_of
    from bilevel.report.saved import is_saved_result, load_saved

    _check_outputs(options)
    decision = {"circuits": options.circuits, "charges": options.charges}
    if is_saved_result(options.source):
        saved = load_saved(options.source)
        study = saved.study
        decision = decision if any(decision.values()) else vars(saved.decision)
    else:
        study = study_of(options.source)
    _warn(study.network)
    checkpoint = options.checkpoint or (options.out and f"{Path(options.out).resolve()}.checkpoint")
    try:
        with ProgressLine() as progress:
            result = bilevel.evaluate(
                replace(study, **_model(options)),
                options.scenarios,
                **decision,
                checkpoint=checkpoint,
                progress=progress,
                workers=options.workers,
                scheduler=options.scheduler,
            )
    except KeyboardInterrupt:
        advice = "run the same command to resume" if checkpoint else "with --out it could resume"
        print(f"bilevel: interrupted; {advice}", file=sys.stderr)
        return 130
    has_answer = len(result.unsolved) < len(result.rows)
    return _finish(options, result, text.evaluation_text, has_answer, "no scenario has an answer")


def _solve_study(
    options: Namespace, kind: Any, solve: Any, summary: Callable[[Record], str]
) -> int:
    from bilevel.planning.study_file import as_study

    _check_outputs(options)
    study = as_study(options.study, kind)
    _warn(study.network)
    with ProgressLine() as progress:
        result = solve(
            study,
            options.mode,
            options.solver,
            options.time_limit,
            gap=options.gap,
            progress=progress,
            workers=options.workers,
            scheduler=options.scheduler,
        )
    return _finish(options, result, summary, result.status.has_answer, result.message)


def _case(source: str) -> Network:
    network = bilevel.load_case(source)
    _warn(network)
    return network


def _warn(network: Network) -> None:
    for warning in network.warnings:
        print(f"bilevel: warning: {warning}", file=sys.stderr)


def _model(options: Namespace) -> dict[str, Any]:
    """The model's options that were given."""
    given = {name: vars(options).get(name) for name in ("losses", "b_loss", "reference_bus")}
    return {name: value for name, value in given.items() if value is not None}


def _check_outputs(options: Namespace) -> None:
    """Refuse a bad destination before the solve, not after it."""
    if options.plot:
        from bilevel.report.plots import check_plot_file

        check_plot_file(options.plot)
    if vars(options).get("out"):
        from bilevel.report.saved import check_destination

        check_destination(options.out)


def _finish(
    options: Namespace, result: Any, summary: Callable[[Record], str], is_good: bool, cause: str
) -> int:
    try:
        if vars(options).get("out"):
            bilevel.save_result(result, options.out)
        if vars(options).get("plot") and is_good:
            bilevel.plot(result, path=options.plot)
    finally:
        # A full disk must not cost the user an answer that took minutes.
        record = result.to_dict()
        print(json.dumps(record, indent=1, allow_nan=False) if options.json else summary(record))
    if not is_good:
        print(f"bilevel: {cause}", file=sys.stderr)
    return 0 if is_good else 1
