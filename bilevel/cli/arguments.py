"""The command line's grammar. It imports nothing heavy, so that help is instant."""

import argparse
import shlex
from typing import Any

from bilevel.version import __version__

LOSSES = ("none", "nodal", "branch")
_CASE = "a bundled name, a CSV folder or workbook, or a MATPOWER, PSS/E, pandapower or PyPSA file"


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        prog="bilevel",
        description="Bi-level optimisation on power networks, with every answer checked.",
        epilog="example:\n  bilevel pricing paper30-revenue\n\n"
        "exit codes: 0 an answer; 1 no answer, or a failed check; 2 bad input or usage",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    root.add_argument("--version", action="version", version=f"bilevel-opf {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, example: str, has_json: bool = True) -> Any:
        one = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"example:\n  bilevel {name} {example}".rstrip(),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if has_json:
            one.add_argument("--json", action="store_true", help="print one JSON object instead")
        return one

    command("cases", "list the bundled cases and studies", "")

    opf = command("opf", "solve a DC OPF, with its prices", "paper30 --losses nodal --plot opf.png")
    opf.add_argument("case", metavar="CASE", help=_CASE)
    _reading(opf)
    _model(opf)
    opf.add_argument(
        "--method",
        choices=("auto", "fast", "general"),
        default="auto",
        help="general is SCIP on the Pyomo model (default: auto)",
    )
    long = opf.add_argument_group("long horizons")
    long.add_argument(
        "--window",
        type=int,
        metavar="N",
        help="clear N periods at a time, carrying storage levels and outputs forward",
    )
    long.add_argument("--overlap", type=int, metavar="N", help="periods that each looks ahead")
    _checkpoint(long)
    _parallel(long)
    _outputs(opf)

    verify = command("verify", "check a solution against the generated KKT conditions", "paper118")
    verify.add_argument("case", metavar="CASE", help=f"{_CASE}; or a folder written by --out")
    _reading(verify)
    _model(verify)
    verify.add_argument("--solution", metavar="FILE", help="your own, shaped like `opf --json`")
    verify.add_argument("--tolerance", type=float, default=1e-6, help="in per unit (default: 1e-6)")

    kkt = command("kkt", "print an OPF's KKT conditions", "paper30 --format latex", has_json=False)
    kkt.add_argument("case", metavar="CASE", help=_CASE)
    _reading(kkt, by_default="all, or the first few of many")
    _model(kkt)
    kkt.add_argument("--format", choices=("text", "latex"), default="text")
    kkt.add_argument(
        "--mode",
        choices=("kkt", "big_m", "sos1"),
        default="kkt",
        help="how complementarity is stated (default: kkt, as products)",
    )
    kkt.add_argument("--rows", action="store_true", help="the first few rows in numbers")
    kkt.add_argument("--full", action="store_true", help="every row and term in numbers")

    compare = command("compare", "compare the loss models with an AC OPF", "paper30 --plot ac.png")
    compare.add_argument("case", metavar="CASE", help=_CASE)
    _reading(compare, has_periods=False)
    _model(compare, has_losses=False)
    _outputs(compare, has_folder=False)

    for name, purpose, example, gap in (
        ("pricing", "set network charges that the market responds to", "paper30-revenue", 1e-4),
        ("expand", "choose the circuits to build", "garver6-expansion --out plan", 1e-6),
    ):
        study = command(name, purpose, example)
        study.add_argument("study", metavar="STUDY", help="a TOML study file, or a bundled name")
        _solving(study, gap)
        _ties(study)
        _parallel(study)
        _outputs(study)

    solve = command("solve", "solve a linear bilevel problem from MPS and AUX files", "a.mps a.aux")
    solve.add_argument("file", metavar="MPS", help="it may be gzipped; or the AUX file alone")
    solve.add_argument(
        "aux", metavar="AUX", nargs="?", help="(default: the same stem, .aux or .txt)"
    )
    _solving(solve, 1e-4)
    solve.add_argument(
        "--ties",
        choices=("optimistic", "pessimistic"),
        default="optimistic",
        help="whether the follower's ties break for the leader or against it (default: optimistic)",
    )

    evaluate = command(
        "evaluate",
        "run a plan or a tariff over many scenarios",
        "paper30-revenue --charges 11.6,7.5,2.8 --scenarios hours.csv --out year",
    )
    evaluate.add_argument(
        "source",
        metavar="SOURCE",
        help="a folder written by --out, a study with --circuits or --charges, or a case",
    )
    evaluate.add_argument(
        "--scenarios",
        metavar="TABLE",
        help="CSV or xlsx with load_scale or bus columns (default: the study's)",
    )
    evaluate.add_argument("--circuits", type=_list_of(int), metavar="N,N,...", help="per candidate")
    evaluate.add_argument("--charges", type=_list_of(float), metavar="X,X,...", help="in $/MWh")
    _checkpoint(evaluate)
    _reading(evaluate)
    _model(evaluate)
    _ties(evaluate)
    _parallel(evaluate)
    _outputs(evaluate)
    return root


def _reading(
    command: Any, has_periods: bool = True, by_default: str = "the first alone, in $/h"
) -> None:
    """The flags that are arguments of `load_case`."""
    group = command.add_argument_group("reading the case")
    if has_periods:
        group.add_argument(
            "--periods",
            metavar="all|N",
            help=f"clear these together; also 48:72, or a date (default: {by_default})",
        )
    for flag, purpose in (
        ("--load", "time series of MW by bus or by area, or of load_scale"),
        ("--availability", "time series by generator, as shares of its capacity"),
        ("--available-mw", "the same in MW"),
    ):
        group.add_argument(flag, nargs="+", action="extend", metavar="FILE", help=purpose)
    group.add_argument("--load-by", choices=("bus", "area"), help="what headings such as 1 mean")
    group.add_argument(
        "--series",
        nargs=2,
        action="append",
        metavar=("TABLE.COLUMN", "FILE"),
        help="any other time series, such as generators.cost_linear",
    )
    group.add_argument("--costs", metavar="FILE", help="a table of the generators' costs")
    group.add_argument(
        "--leave-out",
        type=lambda text: text.replace(",", " ").replace("-", "_").split(),
        action="extend",
        metavar="PART,...",
        help="dc_lines, storage, bids, ramps or emissions",
    )
    for flag, purpose in (
        ("--dispatch-only", "PyPSA: keep extendable components' sizes, and relax committable ones"),
        ("--relax-minimums", "let every generator go down to 0 MW"),
    ):
        group.add_argument(flag, action="store_true", default=None, help=purpose)


def _model(command: Any, has_losses: bool = True) -> None:
    if has_losses:
        command.add_argument(
            "--losses", choices=LOSSES, help="(default: nodal, the Modified DCOPF)"
        )
    command.add_argument(
        "--b-loss", choices=("resistance", "conductance"), help="Eq. 8 (default) or Eq. 7"
    )
    command.add_argument(
        "--reference-bus", metavar="BUS", help="a number or a name (default: the case's)"
    )


def _solving(command: Any, gap: float) -> None:
    command.add_argument(
        "--mode",
        choices=("auto", "sos1", "big_m", "strong_duality", "nlp"),
        default="auto",
        help="(default: auto)",
    )
    command.add_argument(
        "--solver",
        choices=("auto", "scip", "highs", "gurobi"),
        default="auto",
        help="(default: auto)",
    )
    command.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="then, as on Ctrl-C, return the best confirmed answer",
    )
    command.add_argument("--gap", type=float, default=gap, help=f"relative (default: {gap:g})")
    command.add_argument("--tee", action="store_true", help="show the stages and the solver's log")
    command.add_argument(
        "--solver-options",
        "--solver-option",
        type=_name_value_pairs,
        action="extend",
        metavar="NAME=VALUE",
        help="by the solver's own names; repeat the flag, or quote several with spaces between",
    )


def _name_value_pairs(text: str) -> list[tuple[str, str]]:
    pairs = [part.partition("=")[::2] for part in shlex.split(text.replace("\\", "\\\\"))]
    if not pairs or not all(name and value for name, value in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return pairs


def _ties(command: Any) -> None:
    command.add_argument(
        "--ties",
        choices=("optimistic", "pessimistic"),
        help="whether a market's ties break for the leader or against it (default: the study's, "
        "or optimistic)",
    )


def _checkpoint(command: Any) -> None:
    command.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="resume from here (default with --out DIR: DIR.checkpoint)",
    )


def _parallel(command: Any) -> None:
    command.add_argument("--workers", type=int, metavar="N", help="(default: one per core)")
    command.add_argument("--scheduler", metavar="ADDRESS", help="solve on this Dask cluster")


def _outputs(command: Any, has_folder: bool = True) -> None:
    if has_folder:
        command.add_argument("--out", metavar="DIR", help="save JSON, CSV and the inputs here")
        command.add_argument(
            "--overwrite",
            action="store_true",
            help="let --out replace an input, or a result of another kind",
        )
    command.add_argument("--plot", metavar="FILE", help="draw the result as .png, .pdf or .svg")


def _list_of(kind: type) -> Any:
    def numbers(text: str) -> list[Any]:
        try:
            return [kind(part) for part in text.replace(",", " ").split()]
        except ValueError:
            whole = "whole " if kind is int else ""
            raise argparse.ArgumentTypeError(
                f"{text!r} is not {whole}numbers between commas"
            ) from None

    return numbers
