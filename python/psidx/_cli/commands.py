"""What each command does, in a function of its name."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

import psidx
from psidx import Signal, files
from psidx._base import printable
from psidx._data.channels import declared_angles, on_the_circle
from psidx._data.containers import Form
from psidx._data.entrance import form_of
from psidx._data.outputs import with_times_of
from psidx._files.catalogue import reading
from psidx._files.names import listing
from psidx._files.writing import shape_of
from psidx._learn.folds import mean_score
from psidx._learn.options import FIT, SEARCHED, TUNE, among
from psidx.typing import Array

_TABLES = ("delimiter", "decimal", "header", "encoding", "blank_rows", "missing")
_SIGNALS = ("dt", "time", "z_file", "u_file", "axes", "y_axes", "z_axes", "u_axes")
_TRIALS = ("trials", "window", "trial_lengths")
_DECODERS = {"predict": "z(k|k-1)", "filter": "z(k|k)", "smooth": "z(k|N)"}
_TAKERS = {"lag": ["smooth"], "kind": ["states"], "steps": ["predict", "states", "predict_y"]}  # by option
_FOLDS = 5
_SHOWN_CANDIDATES = 10
_NOT_OF_Z = {"states": "x", "predict_y": "y", "smooth_y": "y"}  # decoders, and what they estimate


def check_outputs(args: Namespace) -> None:
    """Before the work. None may be an input, or another output."""
    given = vars(args)
    used = [*filter(None, map(given.get, ("model", "file", "z_file", "u_file"))), *given.get("more", ())]
    holds: Any = "estimates" if args.command == "decode" else "model"
    for option in "output", "scores", "std":
        if (path := given.get(option)) is not None:
            files.check_output(path, used, None if option == "scores" else holds)
            used.append(path)


def demo(args: Namespace, stack: ExitStack) -> None:
    if args.file is None:
        _demo_on_simulation()
    else:
        _demo_on_recording(args.file, **_training_signals(args, stack))


def summarize(args: Namespace, stack: ExitStack) -> None:
    total = None
    for path in [args.file, *args.more]:
        args.file = path
        with ExitStack() as one_file:
            signals = _training_signals(args, one_file)
            summary = signals["y"]
            if not isinstance(summary, psidx.Summary):
                summary = psidx.summarize(**signals, lags=args.lags, threads=args.threads)
        total = summary if total is None else total + summary
    assert total is not None
    total.save(args.output)
    _print(f"{total}\nWrote {args.output}")


def fit(args: Namespace, stack: ExitStack, method: Callable[..., psidx.Model] = psidx.fit) -> None:
    model = method(**_options(args) | _training_signals(args, stack))
    model.save(args.output)
    _describe(model, warned=True)
    _print(f"Wrote {args.output}")


tune = partial(fit, method=psidx.tune)


def select(args: Namespace, stack: ExitStack) -> None:
    ahead = args.steps != 1
    of_y = "simulate" if getattr(args, "focus", None) == "simulation" and not ahead else "predict_y"
    keywords = _options(args) | _training_signals(args, stack)
    no_z = not keywords["y"]._core.sizes()[2] if "z" not in keywords else "no_z" in args
    decoder: Any = args.decoder or (of_y if no_z else "predict" if ahead else "filter")
    for name in keywords.keys() & SEARCHED:  # 2,4 and 2 4 are alike
        keywords[name] = [value for group in keywords[name] for value in group]
    found = psidx.select(**keywords, folds=args.folds, decoder=decoder, steps=args.steps, rule=args.rule)
    if args.scores is not None:
        files.write_table(args.scores, found.scores)
    if args.output is not None:
        found.model.save(args.output)
    _print_candidates(found, decoder)
    for path in filter(None, (args.output, args.scores)):
        _print(f"Wrote {path}")


def decode(args: Namespace, stack: ExitStack) -> None:
    scored = _asked_for(args, "z")
    if args.output is None and not scored:
        raise ValueError("give -o to write the estimates, or --z to score them")
    model = _load(args.model)
    usual = "smooth" if args.lag is not None else "filter" if model.nz else "predict_y"
    name = args.decoder or ("states" if args.kind else usual)
    if scored and name in _NOT_OF_Z:
        raise ValueError(f"--z scores estimates of z, which {name} does not give")
    decoder = _decoder(model, name, args)
    recording = _read_recording(args, stack, z=scored, model=model)

    # The estimates go on the file's own rows, even if those had to be put in order.
    y, z, u = map((recording._as_stored or vars(recording)).get, "yzu")
    (names, flat), timed = _channels(model, name), recording._new_rows
    paths = [args.output] if args.std is None else [args.output, args.std]
    with ExitStack() as outputs:
        out, *std = (outputs.enter_context(files.writing(p, y, names, flat, timed)) for p in paths)
        wanted = {"out": (out, *std), "return_std": True} if std else {"out": out}
        decoder(y, u=u, threads=args.threads, **wanted)
        scores = zip(names, psidx.r2(z, with_times_of(Signal(y), out)), strict=True) if scored else ()
    for channel, score in scores:
        _print(f"R2 of {listing([channel])}: {score:.4f}")
    shape = shape_of(Signal(y), len(names), flat)
    for path in filter(None, paths):
        what = name if path == args.output else f"standard deviations of {name}"
        _print(f"Wrote {path}: {what}, {' x '.join(map(str, shape))}")


def check(args: Namespace, stack: ExitStack) -> None:
    model, recording = _model_and_recording(args, stack, without="z")
    _print(model.check(recording.y, u=recording.u, threads=args.threads).verdict)


def recalibrate(args: Namespace, stack: ExitStack) -> None:
    model, recording = _model_and_recording(args, stack, without="zu")
    model.recalibrate(recording.y, threads=args.threads).save(args.output)
    _print(f"Wrote {args.output}")


def _model_and_recording(
    args: Namespace, stack: ExitStack, without: str
) -> tuple[psidx.Model, psidx.Recording]:
    for role in without:
        if _asked_for(args, role):
            raise ValueError(f"{args.command} takes no --{role}")
    model = _load(args.model)
    return model, _read_recording(args, stack, z=False, u="u" not in without, model=model)


def _print(text: str) -> None:
    """All output passes here, since it quotes paths, and names and messages from files."""
    print(printable(text))


def info(args: Namespace, stack: ExitStack) -> None:
    if files.is_model(args.file):
        found = _load(args.file, object)
        _print(str(found)) if isinstance(found, psidx.Summary) else _describe(found, warned=False)
        return
    sizes = files.describe(args.file, **among(_TABLES, vars(args)))
    shown = [(listing([name]), summary) for name, summary in sizes]
    width = max((len(name) for name, _ in shown), default=0)
    _print("\n".join(f"{name:<{width}}  {summary}" for name, summary in shown) or "No arrays.")


def _load(path: str, kind: type = psidx.Model) -> Any:
    files.is_model(path)  # refuses a pipe, on which reading would wait
    with reading(f"the {'summary' if kind is psidx.Summary else 'model'} {path}"):
        found = psidx.load(path)
    if not isinstance(found, kind):
        wanted = "a model" if kind is psidx.Model else "a recording or a summary"
        raise ValueError(f"{path} holds a {type(found).__name__.lower()}, but {wanted} is needed here")
    return found


def _training_signals(args: Namespace, stack: ExitStack) -> dict[str, Any]:
    no_z = "no_z" in args
    if args.command != "demo" and files.is_model(args.file):
        summary = _load(args.file, psidx.Summary)
        for name in ("y", "z", "u", "no_z", *_SIGNALS[1:], *_TRIALS):
            if getattr(args, name, None) and args.command != "summarize":
                raise ValueError(
                    f"a summary has its signals already, so --{name.replace('_', '-')} does not apply"
                )
        return {"y": summary, "dt": args.dt}
    if no_z and _asked_for(args, "z"):
        raise ValueError("--no-z cannot go with --z or --z-file")
    recording = _read_recording(args, stack, z=not no_z)
    return {"y": recording.y, "z": recording.z, "u": recording.u, "dt": recording.dt}


def _options(args: Namespace) -> dict[str, Any]:
    given = among(FIT | TUNE, vars(args)) | {"threads": args.threads}
    return {name: None if value == "none" else value for name, value in given.items()}


def _decoder(model: psidx.Model, name: str, args: Namespace) -> Callable[..., Any]:
    given = {option: value for option, value in among(_TAKERS, vars(args)).items() if value is not None}
    for option in given:
        if name not in _TAKERS[option]:
            raise ValueError(f"--{option} goes with the decoder {' or '.join(_TAKERS[option])}, not {name}")
    if name == "forward_backward":
        return partial(model.smooth, method="forward_backward")
    return partial(getattr(model, name), **given)


def _channels(model: psidx.Model, decoder: str) -> tuple[list[str], bool]:
    """The names of a decoder's outputs, and whether the only one was fitted without an axis."""
    letter = _NOT_OF_Z.get(decoder, "z")
    width = getattr(model, f"n{letter}")
    if width == 0:
        raise ValueError("this model was fitted without z; its decoders are predict_y and states")
    form = Form() if letter == "x" else form_of(model._core, letter)
    labels = form.labels or [f"{letter}{k}" for k in range(width - len(form.angles))]
    return list(map(str, labels)), form.flat


def _describe(model: psidx.Model, warned: bool) -> None:
    for role in "yzu":
        names, count = getattr(model, f"{role}_names"), getattr(model, f"n{role}")
        if count:
            _print(f"{role}: {count} channel{'s' * (count > 1)}" + (f" ({listing(names)})" if names else ""))
    lines, warnings = str(model.report).splitlines(), "\n".join(model.report.warnings).splitlines()
    _print("\n".join(lines[: len(lines) - warned * len(warnings)]))  # the report ends with its warnings


def _as_options(keywords: dict[str, Any]) -> str:
    return " ".join(f"--{key} {keywords[key]}" for key in SEARCHED if keywords.get(key) is not None)


def _print_candidates(found: psidx.Selection, decoder: str) -> None:
    folds = defaultdict(list)
    for row in found.scores:
        if not np.isnan(row["score"]):
            folds[_as_options(row)].append(row["score"])
    ranked = sorted(folds.items(), key=lambda item: -np.mean(item[1]))[:_SHOWN_CANDIDATES]
    _print(f"Held-out R2 of {decoder}, mean over folds; the best {len(ranked)} of {len(folds)} candidates:")
    for options, scores in ranked:
        _print(f"  {np.mean(scores):7.4f}  {options}")
    if len(found.skipped) > _SHOWN_CANDIDATES:
        _print(f"The first {_SHOWN_CANDIDATES} of {len(found.skipped)} that could not be fitted:")
    for row in found.skipped[:_SHOWN_CANDIDATES]:
        _print(f"Skipped {_as_options(row)}: {row['reason']}")
    _print(f"Chose {_as_options(found.best)}")


def _asked_for(args: Namespace, role: str) -> bool:
    return getattr(args, role) is not None or getattr(args, f"{role}_file") is not None


def _read_recording(
    args: Namespace, stack: ExitStack, z: bool, u: bool = True, model: psidx.Model | None = None
) -> psidx.Recording:
    """With ``z`` or without, and with ``u`` if it is needed. The files stay open as long as ``stack``."""
    options = among(_SIGNALS + _TRIALS + _TABLES, vars(args))
    names = z and (True if args.z is None else args.z), u and args.u
    return stack.enter_context(psidx.read(args.file, args.y, *names, model=model, **options))


def _demo_on_simulation() -> None:
    nx, ny, nz, training, held_out = 6, 4, 2, 100_000, 50_000
    rng = np.random.default_rng(0)
    true = psidx.StochasticModel.random(nx, ny, nz, rng=rng)
    _print(f"Simulated a random system: {nx} states, {ny} channels of y, {nz} of z.")
    model = psidx.fit(*true.simulate(training, rng), nx=nx)
    _print(f"Fitted nx={nx} on {training:,} samples. R2 on {held_out:,} new ones, averaged over channels:")
    y, z = true.simulate(held_out, rng)
    _print_table({"fitted model": _scores(model, y, z), "true model": _scores(true, y, z)})


def _demo_on_recording(title: str, y: Any, z: Any, u: Any, dt: float | None) -> None:
    y, z, u = Signal(y), Signal(z), None if u is None else Signal(u)
    z = Signal(on_the_circle(z, declared_angles(z)))  # so that every column scores the same thing
    found = psidx.cross_validate(y, z, folds=_FOLDS, u=u, estimates=False, dt=dt)
    first, total = found.models[0], sum(y._lengths)
    _print(f"{title}: {total:,} samples, {first.ny} channels of y, {first.nz} of z.")
    _print(
        f"Held-out R2 in {_FOLDS} folds, averaged over channels. PSID is the plain model in the tuned one."
    )
    pooled = {name: mean_score(r2) for name, r2 in found.pooled_r2.items()}
    tuned = [pooled[name] for name in _DECODERS]
    wiener = [np.nan, pooled["wiener_filter"], pooled["wiener_smooth"]]
    _print_table({"tune": tuned, "PSID": _plain_scores(found, y, z, u), "Wiener": wiener})
    if not max(tuned) > 0:
        _print("\nNo decoder beats a constant on held-out data: this model does not decode z from y.")


def _plain_scores(found: psidx.CrossValidation, y: Any, z: Any, u: Any) -> list[float]:
    """Of the plain model inside each fold's, on the same folds."""
    truth: list[Any] = []
    estimates = defaultdict[str, list[Array]](list)
    for model, fold in zip(found.models, found.folds, strict=True):
        ys, zs, us = (s and [s.trials[trial][begin:end] for trial, begin, end in fold] for s in (y, z, u))
        truth += zs
        for name in _DECODERS:
            estimates[name] += getattr(model.psid, name)(ys, u=us)
    return [mean_score(psidx.r2(truth, estimates[name])) for name in _DECODERS]


def _scores(model: psidx.Model | psidx.StochasticModel, y: Array, z: Array) -> list[float]:
    return [mean_score(psidx.r2(z, getattr(model, name)(y))) for name in _DECODERS]


def _print_table(columns: dict[str, list[float]]) -> None:
    _print("\n" + " " * 20 + "".join(f"{title:>14}" for title in columns))
    for k, (name, meaning) in enumerate(_DECODERS.items()):
        cells = ("-" if np.isnan(scores[k]) else f"{scores[k]:.3f}" for scores in columns.values())
        _print(f"  {name:<9}{meaning:<9}" + "".join(f"{cell:>14}" for cell in cells))
