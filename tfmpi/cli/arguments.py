"""The tfmpi command: its arguments and exit codes. The work is done in commands.py."""

import argparse
import codecs
import functools
import importlib.metadata
import io
import math
import re
import sys
import tomllib
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tfmpi.cli import commands
from tfmpi.errors import ConvergenceError, InputError
from tfmpi.parallel import guard, stack
from tfmpi.scheduler import stopping

_EXIT_CODES = "Exit codes: 0 done, 1 failure, 2 bad input, 75 stopped cleanly with work left."
_SPELLINGS = {"±": "+-", "−": "-", "²": "^2", "σ": "sigma", "π": "pi", "Δ": "Delta", "ħ": "hbar"}
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def run_command(arguments: Sequence[str] | None) -> int:
    _tolerate_any_encoding()
    given = sys.argv[1:] if arguments is None else list(arguments)
    for_petsc, for_tfmpi = stack.petsc_arguments(given)
    options = vars(_parser().parse_args(for_tfmpi))
    command = options.pop("command")
    try:
        with warnings.catch_warnings(), stack.extra_options([] if arguments is None else for_petsc):
            warnings.showwarning = functools.partial(_show_warning, set())
            return command(**options) or 0
    except InputError as error:
        message, code = f"{options.get('input', 'tfmpi')}: {error}", 2
    except ConvergenceError as error:
        message, code = f"tfmpi: {error}", 1
    except BrokenPipeError:
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        message, code = f"tfmpi: {place}{error.strerror or error}.", 1
    except MemoryError:
        message, code = "tfmpi: out of memory. tfmpi check gives what a task needs.", 1
    except KeyboardInterrupt:
        message, code = "tfmpi: interrupted. What was finished is kept.", stopping.EXIT_CODE
    guard.fail(message, code)
    return code


def _tolerate_any_encoding() -> None:
    """A terminal that is not UTF-8 gets symbols spelled out."""

    def spelled(error: Any) -> tuple[str, int]:
        letter = error.object[error.start]
        return _SPELLINGS.get(letter) or ascii(letter)[1:-1], error.start + 1

    codecs.register_error("tfmpi.spelled", spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.encoding.lower() != "utf-8":
            stream.reconfigure(errors="tfmpi.spelled")


def _show_warning(shown: set[str], message: Warning | str, *details: Any, **more: Any) -> None:
    if str(message) not in shown:  # thousands of samples may give the same one
        shown.add(str(message))
        print(f"tfmpi: warning: {message}", file=sys.stderr)


def _duration(text: str) -> float:
    seconds = math.nan
    if clock := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text.strip()):
        seconds = sum(
            int(part or 0) * unit
            for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
        )
    elif number := re.fullmatch(
        r"(\d+\.?\d*(?:e-?\d+)?|\.\d+) *(s|m|min|h|d|)", text.strip().lower()
    ):
        seconds = float(number[1]) * _SECONDS[number[2]]
    if not seconds > 0:
        raise argparse.ArgumentTypeError(
            f'"{text}" is not a time. Give 90 (seconds), 30m, 2h or 1:30:00.'
        )
    return seconds


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) > int(match[2]) or not 0 < int(match[2]) <= 10**6:
        raise argparse.ArgumentTypeError(
            f'"{text}" is not I/N, with I from 0 to N - 1 or from 1 to N.'
        )
    return int(match[1]) % int(match[2]), int(match[2])


def _selection(text: str) -> tuple[str, Any]:
    name, equals, values = (part.strip() for part in text.partition("="))
    if not (name and equals and values):
        raise argparse.ArgumentTypeError(f'"{text}" is not like L=17, L=17,41 or L=10:50.')
    if values.count(":") == 1:
        return name, slice(*(end.strip() or None for end in values.split(":")))
    return name, [value.strip() for value in values.strip("[]").split(",")]


def _fit_option(text: str) -> tuple[str, Any]:
    try:
        return next(iter(tomllib.loads(text).items()))
    except (tomllib.TOMLDecodeError, StopIteration):
        raise argparse.ArgumentTypeError(f'"{text}" is not like order=4.') from None


def _add_set_option(option: Callable[..., Any], help: str) -> None:
    option("--set", action="append", default=[], dest="changes", metavar="KEY=VALUE", help=help)


def _add_plot_options(option: Callable[..., Any]) -> None:
    option("result", type=Path, metavar="FILE", help="a .h5 result, or a .toml input file")
    option("--y", "-y", nargs="+", metavar="NAME", help="the results, or fields, to draw")
    option("--x", "-x", metavar="NAME", help="the horizontal axis: a sweep, dimension or result")
    option("--by", nargs="+", metavar="NAME", help="a curve for each value of these")
    option(
        "--select",
        action="extend",
        nargs="+",
        type=_selection,
        metavar="NAME=VALUE",
        help="only these values, as in L=17, L=17,41 or L=10:50",
    )
    for axis in "xy":
        option(f"--log{axis}", action=argparse.BooleanOptionalAction, help="a logarithmic axis")
    option("--bins", type=int, metavar="N", help="a histogram with so many bins")
    option("--fit", action=argparse.BooleanOptionalAction, help="fit conductivity against ln L")
    option(
        "--collapse",
        nargs="*",
        type=_fit_option,
        metavar="KEY=VALUE",
        help="fit finite-size scaling, with options such as order=4 or irrelevant=true",
    )
    _add_set_option(option, "change a key of an input file")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "tfmpi",
        description="Dirac and Majorana fermions on a lattice, without doubling.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=importlib.metadata.version("tfmpi"))
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Callable[..., Any], output: str = "") -> Callable[..., Any]:
        """Returns the new command's add_argument. `output` is the help of its -o, if it has one."""
        summary = command.__doc__ or ""
        sub = choices.add_parser(
            command.__name__, help=summary.splitlines()[0], description=summary, allow_abbrev=False
        )
        sub.set_defaults(command=command)
        if output:
            sub.add_argument("-o", "--output", type=Path, help=output)
        return sub.add_argument

    run = add(commands.run, "the result file; by default INPUT's name with .h5, in this folder")
    for option in (run, add(commands.check)):
        option("input", type=Path, metavar="INPUT", help="a .toml input file")
        _add_set_option(option, "change a key, as in lattice.nx=51")
        option("--ranks-per-task", type=int, metavar="N", help="ranks that share each task")
    run(
        "--time-limit",
        type=_duration,
        default=math.inf,
        metavar="T",
        help="stop cleanly by then: 90 (seconds), 30m, 2h or 1:30:00",
    )
    run(
        "--shard",
        type=_shard,
        default=(0, 1),
        metavar="I/N",
        help="do one Nth of the tasks, in a file of its own",
    )
    run("--overwrite", action="store_true", help="discard what the result file holds")
    run("--plot", action="store_true", dest="draw", help="also draw the figure, as .png")
    export = add(commands.export, "the table; by default it is printed")
    for option in (add(commands.status), export):
        option("result", type=Path, metavar="RESULT", help="a .h5 result file")
    _add_plot_options(add(commands.plot, "the figure; by default FILE's name with .png"))
    export(
        "--results",
        nargs="+",
        dest="names",
        metavar="NAME",
        help="these, in place of the main ones",
    )
    merge = add(commands.merge, "the merged file; by default the shards' name without its number")
    merge("shards", type=Path, nargs="+", metavar="SHARD")
    merge("--overwrite", action="store_true", help="replace an existing merged file")
    example = add(commands.example, "where to write it; by default in this folder")
    example("name", nargs="?", metavar="NAME")
    doctor = add(commands.doctor)
    doctor(
        "folder",
        type=Path,
        nargs="?",
        default=Path(),
        metavar="FOLDER",
        help="where results will go",
    )
    return parser
