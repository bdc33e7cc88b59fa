"""What each command does."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

import psidx
from psidx import files
from psidx._cli import demo as demonstration
from psidx._cli.recording import asked_for, input_paths, read_recording, table_options
from psidx.files import listing

_ORDERS = ("nx", "n1", "horizon", "ridge")
_FIT_KEYWORDS = (
    *_ORDERS,
    "z_horizon",
    "filter_horizon",
    "standardize",
    "factorization",
    "initial_state",
    "stable",
    "focus",
    "n_pre",
    "n3",
    "backward",
    "threads",
)
_SHOWN_CANDIDATES = 10
_NOT_OF_Z = {"states": "x", "predict_y": "y", "smooth_y": "y"}  # decoders, and what they estimate


def demo(args: Namespace, stack: ExitStack) -> None:
    if args.file is None:
        demonstration.on_simulation()
    else:
        demonstration.on_recording(args.file, **_training_signals(args, stack))


def tune(args: Namespace, stack: ExitStack) -> None:
    _learn(psidx.tune, args, stack, nonlinear=args.nonlinear, threads=args.threads)


def fit(args: Namespace, stack: ExitStack) -> None:
    _learn(psidx.fit, args, stack, **_keywords(args))


def _learn(method: Callable[..., psidx.Model], args: Namespace, stack: ExitStack, **keywords: Any) -> None:
    files.check_output(args.output, input_paths(args), "model")
    model = method(**_training_signals(args, stack), **keywords)
    model.save(args.output)
    _describe(model, warned=True)
    print(f"Wrote {args.output}")


def select(args: Namespace, stack: ExitStack) -> None:
    outputs = [path for path in (args.output, args.scores) if path is not None]
    for k, path in enumerate(outputs):
        files.check_output(path, input_paths(args) + outputs[:k], "model" if path == args.output else None)
    ahead = args.steps != 1
    of_y = "simulate" if args.focus == "simulation" and not ahead else "predict_y"
    decoder: Any = args.decoder or (of_y if args.no_z else "predict" if ahead else "filter")
    signals = _training_signals(args, stack)
    found = psidx.select(
        **signals, **_keywords(args), folds=args.folds, decoder=decoder, steps=args.steps, rule=args.rule
    )
    if args.scores is not None:
        files.write_table(args.scores, found.scores)
    if args.output is not None:
        found.model.save(args.output)
    _print_candidates(found, decoder)
    for path in outputs:
        print(f"Wrote {path}")


def decode(args: Namespace, stack: ExitStack) -> None:
    scored = asked_for(args, "z")
    if args.output is None and not scored:
        raise ValueError("give -o to write the estimates, or --z to score them")
    paths = [args.output] + [args.std] * (args.std is not None)
    written = [path for path in paths if path is not None]
    for k, path in enumerate(written):
        files.check_output(path, [args.model, *input_paths(args), *written[:k]], "estimates")
    model = _load(args.model)
    name = args.decoder or ("states" if args.kind else "filter" if model.nz else "predict_y")
    if scored and name in _NOT_OF_Z:
        raise ValueError(f"--z scores estimates of z, which {name} does not give")
    decoder = _decoder(model, name, args.steps, args.kind)
    recording = read_recording(args, stack, z=scored, model=model)

    names, flat = _channels(model, name)
    with ExitStack() as outputs:
        out, *std = (
            outputs.enter_context(files.writing(p, recording.y, names, flat, recording.binned)) for p in paths
        )
        wanted = {"out": (out, *std), "return_std": True} if std else {"out": out}
        decoder(recording.y, u=recording.u, threads=args.threads, **wanted)
        scores = zip(names, psidx.r2(recording.z, out), strict=True) if scored else ()
    for channel, score in scores:
        print(f"R2 of {listing([channel])}: {score:.4f}")
    lengths, stacked = [trial.shape[0] for trial in out], getattr(recording.y, "ndim", 2) == 3
    shape = ([len(lengths), lengths[0]] if stacked else [sum(lengths)]) + [len(names)] * (not flat)
    for path in written:
        what = name if path == args.output else f"standard deviations of {name}"
        print(f"Wrote {path}: {what}, {' x '.join(map(str, shape))}")


def check(args: Namespace, stack: ExitStack) -> None:
    _refuse_signals(args, "z")
    model = _load(args.model)
    recording = read_recording(args, stack, z=False, model=model)
    print(model.check(recording.y, u=recording.u, threads=args.threads).verdict)


def recalibrate(args: Namespace, stack: ExitStack) -> None:
    _refuse_signals(args, "zu")
    files.check_output(args.output, [args.model, *input_paths(args)], "model")
    model = _load(args.model)
    recording = read_recording(args, stack, z=False, u=False, model=model)
    model.recalibrate(recording.y, threads=args.threads).save(args.output)
    print(f"Wrote {args.output}")


def _refuse_signals(args: Namespace, roles: str) -> None:
    for role in roles:
        if asked_for(args, role):
            raise ValueError(f"{args.command} takes no --{role}")


def info(args: Namespace, stack: ExitStack) -> None:
    if files.is_model(args.file):
        _describe(_load(args.file), warned=False)
        return
    shown = [(listing([name]), summary) for name, summary in files.describe(args.file, **table_options(args))]
    width = max((len(name) for name, _ in shown), default=0)
    print("\n".join(f"{name:<{width}}  {summary}" for name, summary in shown) or "No arrays.")


def _load(path: str) -> psidx.Model:
    files.is_model(path)  # refuses a pipe, on which reading would wait
    try:
        return psidx.load(path)
    except ValueError as error:
        raise ValueError(f"cannot read the model {path}: {error}") from error


def _training_signals(args: Namespace, stack: ExitStack) -> dict[str, Any]:
    no_z = getattr(args, "no_z", False)
    if no_z and asked_for(args, "z"):
        raise ValueError("--no-z cannot go with --z or --z-file")
    recording = read_recording(args, stack, z=not no_z)
    return {"y": recording.y, "z": recording.z, "u": recording.u, "dt": recording.dt}


def _keywords(args: Namespace) -> dict[str, Any]:
    """Only those given, so that the defaults stay the library's."""
    given = {key: getattr(args, key) for key in _FIT_KEYWORDS if getattr(args, key) is not None}
    return given | ({"backward": None} if args.backward == "none" else {})


def _decoder(model: psidx.Model, name: str, steps: int | None, kind: str | None) -> Callable[..., Any]:
    if kind and name != "states":
        raise ValueError(f"--kind goes with the decoder states, not {name}")
    method = (
        partial(model.smooth, method="forward_backward")
        if name == "forward_backward"
        else getattr(model, name)
    )
    if kind:
        method = partial(method, kind=kind)
    if steps is None:
        return partial(method)
    if name not in ("predict", "states", "predict_y"):
        raise ValueError(f"--steps goes with the decoders predict, states and predict_y, not {name}")
    return partial(method, steps=steps)


def _channels(model: psidx.Model, decoder: str) -> tuple[list[str], bool]:
    """The names of a decoder's outputs, and whether the only one was fitted without an axis."""
    letter = _NOT_OF_Z.get(decoder, "z")
    width = getattr(model, f"n{letter}")
    if width == 0:
        raise ValueError("this model was fitted without z; its decoders are predict_y and states")
    names = {"y": model.y_names, "z": model.z_names}.get(letter) or [f"{letter}{k}" for k in range(width)]
    method = {"x": model.states, "y": model.predict_y, "z": model.predict}[letter]
    u = model.u_mean[None] if model.nu else None
    return names, method(model.y_mean[None], u=u, threads=1, progress=False).ndim == 1


def _describe(model: psidx.Model, warned: bool) -> None:
    for role in "yzu":
        names, count = getattr(model, f"{role}_names"), getattr(model, f"n{role}")
        if count:
            print(f"{role}: {count} channel{'s' * (count > 1)}" + (f" ({listing(names)})" if names else ""))
    for line in str(model.report).splitlines():
        if not (warned and line.startswith("warning")):
            print(line)


def _as_options(keywords: dict[str, Any]) -> str:
    return " ".join(f"--{key} {keywords[key]}" for key in _ORDERS if keywords.get(key) is not None)


def _print_candidates(found: psidx.Selection, decoder: str) -> None:
    folds = defaultdict(list)
    for row in found.scores:
        if not np.isnan(row["score"]):
            folds[_as_options(row)].append(row["score"])
    ranked = sorted(folds.items(), key=lambda item: -np.mean(item[1]))[:_SHOWN_CANDIDATES]
    print(f"Held-out R2 of {decoder}, mean over folds; the best {len(ranked)} of {len(folds)} candidates:")
    for options, scores in ranked:
        print(f"  {np.mean(scores):7.4f}  {options}")
    if len(found.skipped) > _SHOWN_CANDIDATES:
        print(f"The first {_SHOWN_CANDIDATES} of {len(found.skipped)} that could not be fitted:")
    for row in found.skipped[:_SHOWN_CANDIDATES]:
        print(f"Skipped {_as_options(row)}: {row['reason']}")
    print(f"Chose {_as_options(found.best)}")
