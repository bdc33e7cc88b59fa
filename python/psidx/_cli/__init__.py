"""The command line: its options, and how a command's warnings and errors are told."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import cache, partial
from typing import Any, NoReturn, cast, get_args

import psidx
from psidx._base import printable
from psidx._cli import commands
from psidx._files.cells import TableOptions
from psidx._files.parts import as_axes
from psidx._learn.folds import RULES, Scored
from psidx._learn.options import FIT, SEARCHED, TUNE, Option, as_centred
from psidx.checks import as_flag, as_int, as_number

_DECODERS = ["predict", "filter", "smooth", "forward_backward", "predict_y", "states", "smooth_y"]
_FILE = "a recording: .npz, .npy, .mat, HDF5, NWB, zarr or CSV"
_FILE_OR_SUMMARY = f"{_FILE}; or a summary"
_NAMES = "NAMES are comma-separated arrays, columns or patterns: 'n*', 'lfp[0:32]', 'cos(a),sin(a)', units"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        args = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names need not fit the terminal's encoding
    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.simplefilter("always", UserWarning)
            once = cache(partial(_tell, "warning"))  # reading, fitting and scoring check the same signals
            warnings.showwarning = lambda message, *_, **__: once(str(message))
            commands.check_outputs(args)
            getattr(commands, args.command)(args, stack)
            sys.stdout.flush()
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
    except BrokenPipeError:  # as under `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except MemoryError as error:
        _tell("error", f"out of memory ({error}); only .npy and HDF5 files are read a stretch at a time")
        return 1
    except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
        reason, path = getattr(error, "strerror", None), getattr(error, "filename", None)
        _tell("error", f"{path}: {reason}" if path and reason else reason or error)
        return 1
    return 0


def _tell(kind: str, message: object) -> None:
    print(f"psidx: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)  # an abbreviation would break with the next option

    def error(self, message: str) -> NoReturn:
        _tell("error", f"{message}; see '{self.prog} --help'")
        self.exit(2)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="psidx", description="Fit state-space models to recordings, and decode with them.")
    top.add_argument("--version", action="version", version=f"psidx {psidx.__version__}")
    subparsers = top.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, **positional: str) -> argparse.ArgumentParser:
        sub: argparse.ArgumentParser = subparsers.add_parser(name, help=text, description=text)
        for argument, meaning in positional.items():
            sub.add_argument(argument, help=meaning)
        return sub

    demo = command("demo", "fit a simulation or a recording, and score the decoders on held-out data")
    demo.add_argument("file", nargs="?", help=_FILE)

    summarize = command("summarize", "read a recording once, for fit, select and tune", file=_FILE_OR_SUMMARY)
    summarize.add_argument("more", nargs="*", metavar="file", help="more of either, whose trials are added")
    summarize.add_argument("-o", "--output", required=True, metavar="SUMMARY", help="where to save it")
    summarize.add_argument("--lags", type=int, help="the samples within which a model must forget")
    summarize.add_argument("--no-z", action="store_true", default=argparse.SUPPRESS, help="y alone")

    tune = command("tune", "learn the best decoder, with no orders to choose", file=_FILE_OR_SUMMARY)
    _add_options(tune, TUNE)
    fit = command("fit", "fit a model", file=_FILE_OR_SUMMARY)
    _add_options(fit, FIT)

    select = command("select", "choose the orders by cross-validation", file=_FILE_OR_SUMMARY)
    select.add_argument("-o", "--output", metavar="MODEL", help="save the best model, refitted on all data")
    select.add_argument("--scores", metavar="CSV", help="save every candidate's score on every fold")
    select.add_argument("--folds", type=int, default=5, help="default: 5")
    select.add_argument("--decoder", choices=get_args(Scored), help="what is scored (default: filter)")
    select.add_argument("--steps", type=int, default=1, help="how many samples ahead a prediction is scored")
    select.add_argument("--rule", choices=list(RULES), default="best")
    _add_options(select, FIT, SEARCHED)

    both = {"model": "a model saved by tune, fit or select", "file": _FILE}
    decode = command("decode", "estimate z from y with a saved model; with --z, print the R2", **both)
    decode.add_argument("-o", "--output", metavar="FILE", help=".npy, .npz, .csv, .mat or .h5")
    decode.add_argument("--decoder", choices=_DECODERS, help="default: filter")
    decode.add_argument(
        "--kind", choices=["predict", "filter", "smooth"], help="of states (default: predict)"
    )
    decode.add_argument("--lag", type=int, help="smooth with only this many later samples")
    decode.add_argument("--std", metavar="FILE", help="also write the estimates' standard deviations")
    decode.add_argument("--steps", type=int, help="how many samples ahead to predict (default: 1)")

    check = command("check", "tell whether a model still describes y, and what has changed", **both)
    recalibrate = command("recalibrate", "adapt a model to a y whose means and gains drifted", **both)
    either = "a model, a summary, or " + _FILE
    info = command("info", "describe a model, or list a data file's arrays or columns", file=either)

    for sub in (tune, fit, recalibrate):
        sub.add_argument("-o", "--output", required=True, metavar="MODEL", help="where to save the model")
    for sub in (summarize, tune, fit, select, decode, check, recalibrate):
        sub.add_argument("--threads", type=int, help="default: all cores")
    for sub in (demo, summarize, tune, fit, select, decode, check, recalibrate):
        _add_signals(sub)
    for sub in (demo, summarize, tune, fit, select, decode, check, recalibrate, info):
        _add_tables(sub)
    return top


def _add_options(
    sub: argparse.ArgumentParser, table: dict[str, Option], searched: Sequence[str] = ()
) -> None:
    """An option that is not given is left out, so that the defaults stay the library's."""
    several = (
        f"{', '.join(f'--{name}' for name in searched)} take comma-separated values" if searched else None
    )
    add = sub.add_argument_group("model", several, argument_default=argparse.SUPPRESS).add_argument
    for name, (kind, text, *_) in table.items():
        form: dict[str, Any] = {"help": text, "required": name == "nx" and not searched}
        if isinstance(kind, Mapping):
            form |= {"choices": [choice or "none" for choice in kind]}
        elif name in searched:
            form |= {"type": _several(_FORMS[kind]["type"]), "nargs": "+"}
        else:
            form |= _FORMS[kind]
        if name != "dt":  # every command has it, among those of the signals
            add(f"--{name.replace('_', '-')}", **form)
    if table is FIT:
        add("--no-z", action="store_true", help="model y alone")


def _add_signals(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("signals", _NAMES)
    add = group.add_argument
    add("--y", metavar="NAMES", help="the signal to decode from (default: the model's columns, or y)")
    add("--z", metavar="NAMES", help="the signal to decode (in fitting, default: z)")
    add("--u", metavar="NAMES", help="known inputs")
    for role in "zu":
        add(f"--{role}-file", metavar="FILE", help=f"read {role} from another file")
    add("--dt", type=float, metavar="SECONDS", help=FIT["dt"].help)
    add("--time", metavar="NAME", help="the column or array of times (default: t, time or the like)")
    add(
        "--axes",
        type=_checked(as_axes),
        help="order of (s)amples, (c)hannels and (t)rials (default: sc or tsc)",
    )
    for role in "yzu":
        add(f"--{role}-axes", type=_checked(as_axes), metavar="AXES", help=f"the same, for {role} alone")
    add(
        "--window",
        type=_several(float),
        metavar="START,STOP",
        help="seconds around the events that --trials names",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--trial-lengths",
        metavar="N,N,...",
        help="or one length for all, or an array (default: trial_lengths)",
    )
    add("--trials", metavar="NAME", help="an NWB interval table, a column or array of labels, or events")


def _add_tables(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("tables", "needed only where a file does not show it").add_argument
    add("--delimiter", type=_of_tables("delimiter"), help="comma, semicolon, tab, space or a character")
    add("--decimal", type=_of_tables("decimal"), metavar="{point,comma}", help="the decimal mark")
    add("--header", type=_lines, metavar="LINE,...", help="the lines with the column names; 0 for none")
    add("--encoding", type=_of_tables("encoding"), help="such as cp1251 or shift_jis")
    add("--blank-rows", choices=["skip", "missing"], help="what a row of empty cells is")
    add("--missing", action="append", default=[], metavar="TEXT", help="a value that means not measured")


def _several(convert: Callable[[str], float]) -> Callable[[str], list[float]]:
    def numbers(text: str) -> list[float]:
        return [convert(item) for item in text.split(",") if item.strip()]

    return numbers


def _signals(text: str) -> list[str]:
    names = [] if text == "none" else text.split(",")
    as_centred(names, "the list")
    return names


def _checked(check: Callable[[str], Any]) -> Callable[[str], Any]:
    """argparse would hide the reason that a ValueError gives."""

    def convert(text: str) -> Any:
        try:
            return check(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _of_tables(option: str) -> Callable[[str], Any]:
    return _checked(lambda text: getattr(TableOptions(**{option: cast(Any, text)}), option))


def _lines(text: str) -> list[int]:
    if not all(line.isdecimal() and len(line) < 10 for line in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a line's number, or 0")
    return list(map(int, text.split(",")))


_FORMS: dict[Any, dict[str, Any]] = {  # how each kind of option is spelled
    as_int: {"type": int, "metavar": "N"},
    as_number: {"type": float},
    as_flag: {"action": argparse.BooleanOptionalAction},
    as_centred: {"type": _checked(_signals), "metavar": "y,z,u"},
}
