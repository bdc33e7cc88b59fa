"""The commands' options."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

import psidx
from psidx._cli import commands

_DECODERS = ["predict", "filter", "smooth", "forward_backward", "predict_y"]
_FILE = "a recording: .npz, .npy, .mat, HDF5, NWB, zarr or CSV"
_NAMES = "NAMES are comma-separated arrays, columns or patterns: 'n*', 'lfp[0:32]', 'cos(a),sin(a)', units"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)  # an abbreviation would break with the next option

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"psidx: error: {' '.join(message.split())}; see '{self.prog} --help'\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="psidx", description="Fit state-space models to recordings, and decode with them.")
    top.add_argument("--version", action="version", version=f"psidx {psidx.__version__}")
    subparsers = top.add_subparsers(dest="command", required=True)

    def command(run: Callable[..., None], text: str) -> argparse.ArgumentParser:
        sub: argparse.ArgumentParser = subparsers.add_parser(run.__name__, help=text, description=text)
        sub.set_defaults(run=run)
        return sub

    demo = command(commands.demo, "fit a simulation or a recording, and score the decoders on held-out data")
    demo.add_argument("file", nargs="?", help=_FILE)

    tune = command(commands.tune, "learn the best decoder, with no orders to choose")
    tune.add_argument("file", help=_FILE)
    tune.add_argument("-o", "--output", required=True, metavar="MODEL", help="where to save the model")
    tune.add_argument("--nonlinear", action="store_true", help="add a static map where the folds show a gain")

    fit = command(commands.fit, "fit a model")
    fit.add_argument("file", help=_FILE)
    fit.add_argument("-o", "--output", required=True, metavar="MODEL", help="where to save the model")
    _add_model(fit, grid=False)

    select = command(commands.select, "choose the orders by cross-validation")
    select.add_argument("file", help=_FILE)
    select.add_argument("-o", "--output", metavar="MODEL", help="save the best model, refitted on all data")
    select.add_argument("--scores", metavar="CSV", help="save every candidate's score on every fold")
    select.add_argument("--folds", type=int, default=5, help="default: 5")
    scored = [*_DECODERS, "simulate", "simulate_z"]
    select.add_argument("--decoder", choices=scored, help="what is scored (default: filter)")
    select.add_argument("--steps", type=int, default=1, help="how many samples ahead a prediction is scored")
    select.add_argument("--rule", choices=["best", "one_standard_error"], default="best")
    _add_model(select, grid=True)

    decode = command(commands.decode, "estimate z from y with a saved model; with --z, print the R2")
    check = command(commands.check, "tell whether a model still describes y, and which channels have changed")
    recalibrate = command(commands.recalibrate, "adapt a model to a y whose means and gains have drifted")
    for sub in (decode, check, recalibrate):
        sub.add_argument("model", help="a model saved by tune, fit or select")
        sub.add_argument("file", help=_FILE)
    recalibrate.add_argument(
        "-o", "--output", required=True, metavar="MODEL", help="where to save the new one"
    )
    decode.add_argument("-o", "--output", metavar="FILE", help=".npy, .npz, .csv, .mat or .h5")
    decode.add_argument("--decoder", choices=[*_DECODERS, "states", "smooth_y"], help="default: filter")
    decode.add_argument(
        "--kind", choices=["predict", "filter", "smooth"], help="of states (default: predict)"
    )
    decode.add_argument("--std", metavar="FILE", help="also write the estimates' standard deviations")
    decode.add_argument("--steps", type=int, help="how many samples ahead to predict (default: 1)")

    info = command(commands.info, "describe a model, or list a data file's arrays or columns")
    info.add_argument("file", help="a model, or " + _FILE)

    for sub in (tune, fit, select, decode, check, recalibrate):
        sub.add_argument("--threads", type=int, help="default: all cores")
    for sub in (demo, tune, fit, select, decode, check, recalibrate):
        _add_signals(sub)
    for sub in (demo, tune, fit, select, decode, check, recalibrate, info):
        _add_tables(sub)
    return top


def _add_model(sub: argparse.ArgumentParser, grid: bool) -> None:
    several = "--nx, --n1, --horizon and --ridge take comma-separated values" if grid else None
    add = sub.add_argument_group("model", several).add_argument
    whole, real = (_several(int), _several(float)) if grid else (int, float)
    many: dict[str, Any] = {"nargs": "+", "action": _Flatten} if grid else {}
    add("--nx", type=whole, required=not grid, help="number of states", **many)
    add("--n1", type=whole, help="how many of them are learned from z", **many)
    add("--horizon", type=whole, help="samples of past, and of future, in a window", **many)
    add("--ridge", type=real, help="shrinkage, relative to each channel's variance", **many)
    add("--z-horizon", type=int, metavar="N", help="samples of z's future, if another number")
    add("--filter-horizon", type=int, metavar="N", help="samples of z that the filter gain is regressed on")
    add("--standardize", action="store_true", help="weigh channels equally, and not by their units")
    add("--backward", choices=["residual", "signal", "none"], help="what the backward model is trained on")
    add("--factorization", choices=["auto", "cholesky", "qr"])
    add("--initial-state", choices=["auto", "zero", "estimated"], help="of each trial")
    add("--stable", action="store_true", help="make A stable, for forecasts and long gaps")
    add("--focus", choices=["prediction", "simulation"], help="what a model with inputs should do best")
    add("--n-pre", type=int, metavar="N", help="states of y that keep a direct path from u to z out of n1")
    add("--n3", type=int, metavar="N", help="more states, for that path")
    add("--no-z", action="store_true", help="model y alone")


def _add_signals(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("signals", _NAMES)
    add = group.add_argument
    add("--y", metavar="NAMES", help="the signal to decode from (default: the model's columns, or y)")
    add("--z", metavar="NAMES", help="the signal to decode (in fitting, default: z)")
    add("--u", metavar="NAMES", help="known inputs")
    for role in "zu":
        add(f"--{role}-file", metavar="FILE", help=f"read {role} from another file")
    add("--dt", type=float, metavar="SECONDS", help="count spikes in bins, and bring series to those bins")
    add("--time", metavar="NAME", help="the column or array of times (default: t, time or the like)")
    add("--axes", type=_axes, help="order of (s)amples, (c)hannels and (t)rials (default: sc or tsc)")
    for role in "yzu":
        add(f"--{role}-axes", type=_axes, metavar="AXES", help=f"the same, for {role} alone")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--trial-lengths",
        metavar="N,N,...",
        help="or one length for all, or an array (default: trial_lengths)",
    )
    add(
        "--trials",
        "--trial-labels",
        metavar="NAME",
        help="an NWB interval table, or a column or array of labels",
    )


def _add_tables(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("tables", "needed only where a file does not show it").add_argument
    add("--delimiter", type=_checked("delimiter"), help="comma, semicolon, tab, space or a character")
    add("--decimal", type=_checked("decimal"), metavar="{point,comma}", help="the decimal mark")
    add("--header", type=_lines, metavar="LINE,...", help="the lines with the column names; 0 for none")
    add("--encoding", type=_checked("encoding"), help="such as cp1251 or shift_jis")
    add("--blank-rows", choices=["skip", "missing"], help="what a row of empty cells is")
    add("--missing", action="append", default=[], metavar="TEXT", help="a value that means not measured")


class _Flatten(argparse.Action):
    """Takes 2,4 and 2 4 alike."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, [value for group in values for value in group])


def _several(convert: Callable[[str], float]) -> Callable[[str], list[float]]:
    def numbers(text: str) -> list[float]:
        return [convert(item) for item in text.split(",") if item.strip()]

    return numbers


def _axes(text: str) -> str:
    if "s" not in text or not set(text) <= set("sct") or len(set(text)) < len(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not an order of s and, if there are any, c and t")
    return text


def _checked(option: str) -> Callable[[str], str]:
    def check(text: str) -> str:
        try:
            psidx.files.check_options(**{option: text})
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        return text

    return check


def _lines(text: str) -> list[int]:
    if not all(line.isdecimal() and len(line) < 10 for line in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a line's number, or 0")
    return list(map(int, text.split(",")))
