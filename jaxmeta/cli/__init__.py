"""The `jaxmeta` command: arguments in, tables out. Parsing loads no JAX."""

import argparse
import io
import os
import sys
import traceback
from collections.abc import Sequence

from .. import __version__
from ..base.errors import InputError

_INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxmeta", description="Metaheuristic optimisation in JAX."
    )
    parser.add_argument("--version", action="version", version=f"jaxmeta {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *, computes: bool = False) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("--json", action="store_true", help="print JSON instead of tables")
        sub.add_argument("--traceback", action="store_true", help="show where an error arose")
        if computes:
            sub.add_argument("--precision", choices=["float64", "float32"], default="float64")
            sub.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
        return sub

    def pairs(sub: argparse.ArgumentParser, flag: str, text: str) -> None:
        sub.add_argument(flag, action="append", default=[], metavar="KEY=VALUE", help=text)

    def single_problem(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--algorithm", "-a", help="a name, or file.py:name")
        pairs(sub, "--arg", "an argument of the problem, such as dim=30")
        pairs(sub, "--set", "a setting of the algorithm, such as population=40")
        for name in ("trials", "generations", "evaluations", "seed"):
            sub.add_argument(f"--{name}", type=_number, metavar="N")

    run = command("run", "Run a study file, or the part of it not done yet.", computes=True)
    run.add_argument("study", metavar="STUDY")
    run.add_argument("--out", metavar="DIR", help="default: results/ and the study file's name")
    pairs(run, "--set", "override a top-level key, or LABEL.KEY of one entry")
    run.add_argument("--scheduler", metavar="ADDRESS", help="run the cells on this Dask cluster")

    solve = command("solve", "Solve one problem.", computes=True)
    solve.add_argument("problem", metavar="PROBLEM", help="a name, or file.py:name")
    single_problem(solve)
    solve.add_argument("--target", type=float, help="stop on reaching this value")
    solve.add_argument("--tol", type=float, help="stop once the answer has settled to this share")
    solve.add_argument("--seconds", type=float, help="stop after this much time")
    solve.add_argument("--checkpoint", metavar="FILE", help="keep the run here, and resume from it")
    solve.add_argument("--known", metavar="TABLE", help="earlier points with their values")
    solve.add_argument(
        "--evaluated", metavar="TABLE", help="write all points: .csv, .tsv, .xlsx or .json"
    )
    solve.add_argument("--out", metavar="FILE", help="save the result")

    tune = command("tune", "Tune numeric settings, and print them for a study.", computes=True)
    tune.add_argument("problem", metavar="PROBLEM", help="a name, file.py:name, or a study file")
    single_problem(tune)
    pairs(tune, "--range", "a setting to tune, such as scale=[0.2,0.9]")
    tune.add_argument("--candidates", type=_number, metavar="N", help="settings to try")
    tune.add_argument("--score", choices=["log_area", "area", "final"])

    for sub in (run, tune):
        sub.add_argument("--encoding", metavar="NAME", help="of the study file, such as cp932")

    report = command("report", "Rebuild a study's tables and report from its saved results.")
    report.add_argument("directory", metavar="DIR")
    report.add_argument("--iohanalyzer", metavar="FILE", help="also export the runs in this form")

    new = command("new", "Write a starter study and problem.")
    new.add_argument("directory", metavar="DIR", nargs="?", default=".")

    command("list", "List the algorithms, problems and constraint handlers.")
    return parser


def _number(text: str) -> float:
    try:
        return int(text)
    except ValueError:
        try:
            return float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a label's characters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from . import commands

        return commands.dispatch(options)
    except KeyboardInterrupt:
        resumes = "; the same command goes on from here" if options.command == "run" else ""
        print(f"jaxmeta: interrupted{resumes}", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if options.traceback:
            raise
        from ..results.tables import printable

        lines = _explained(error).splitlines()
        print("jaxmeta: error:", "\n".join(map(printable, lines)), file=sys.stderr)
        return 1


def _explained(error: Exception) -> str:
    if isinstance(error, InputError | ImportError):
        lines = [str(error)]
    elif isinstance(error, OSError) and error.filename:
        lines = [f"{error.filename}: {error.strerror}"]
    else:
        lines = [f"{type(error).__name__}: {error}"]
        frames = traceback.extract_tb(error.__traceback__)
        package = os.path.dirname(os.path.dirname(__file__))
        own = [f for f in frames if "site-packages" not in f.filename and package not in f.filename]
        lines += [f"at {frame.filename}, line {frame.lineno}" for frame in own[-1:]]
    notes = [note for note in getattr(error, "__notes__", []) if "JAX has removed" not in note]
    return "\n".join(lines + notes)
