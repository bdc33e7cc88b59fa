"""Runs the paper's evaluation, draws its figures and prints its numbers."""

import argparse
from pathlib import Path

import numpy as np

from psidx._base import Bar

from . import experiments, figures
from .experiments import PARAMETERS, SLOW_POLES, Outcome, Scores
from .figures import DECODERS, ideal, table


def print_errors(outcomes: list[Outcome]) -> None:
    print(f"{'Error, %':<12}{'mean':>8}{'median':>8}{'worst':>8}   backward mean: on z, on the residual")
    for name in (*PARAMETERS, "implied Kf"):
        e = 100 * table(outcomes, "forward", name)[:, -1]
        groups = ("on_signal", "on_residual") if name in PARAMETERS else ()
        back = "".join(f"{100 * table(outcomes, group, name)[:, -1].mean():16.2f}" for group in groups)
        print(f"{name:<12}{e.mean():8.2f}{np.median(e):8.2f}{e.max():8.2f}{back}")
    print("Largest mean error without the three worst models:", end=" ")
    errors = 100 * np.array([table(outcomes, "forward", name)[:, -1] for name in PARAMETERS])
    order = np.argsort(-errors.max(0))
    print(f"{errors[:, order[3:]].mean(1).max():.2f}%" if len(order) > 3 else "none left")
    for k in order[:3]:
        print(f"  {outcomes[k].true}: up to {errors[:, k].max():.1f}%")
    given = [100 * o.Kf_without_S for o in outcomes if not np.isnan(o.Kf_without_S)]
    print(f"With S = 0 and filter_horizon, Kf() answers for {len(given)} of {len(outcomes)} models", end="")
    print(f": errors {np.sort(given).round(1).tolist()} %" if given else "")


def print_decoding(outcomes: list[Outcome], slow: list[Scores]) -> None:
    print(f"\n{'Test R2':<18}{'learned':>9}{'ideal':>9}{'mean gap':>10}{'worst gap':>10}")
    against = {name: best for name, (_, best) in DECODERS.items()} | {
        "on_signal": "smooth",
        "shifted": "filter",
    }
    for name, best in against.items():
        learned, wanted = table(outcomes, "learned", name)[:, -1], ideal(outcomes, best)
        gap = wanted - learned
        print(f"{name:<18}{learned.mean():9.4f}{wanted.mean():9.4f}{gap.mean():10.5f}{gap.max():10.5f}")
    shifted = table(outcomes, "learned", "shifted")[:, -1]
    between = (ideal(outcomes, "predict") < shifted) & (shifted < ideal(outcomes, "filter"))
    print(f"Shifted PSID is between the ideal predictor and filter in {between.sum()} of {len(outcomes)}\n")
    for pole, scores in zip(SLOW_POLES, slow, strict=True):
        print(f"A = {pole:<6}", "  ".join(f"{name} {value:.4f}" for name, value in scores.items()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("--models", type=int, default=20, help="random models (default 20)")
    parser.add_argument("--samples", type=int, default=10**6, help="largest training size (default 1000000)")
    parser.add_argument("--seed", type=int, default=0, help="of every random draw (default 0)")
    parser.add_argument("--per-channel", type=int, default=3, help="most states for a channel (default 3)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[2] / "docs" / "figures")
    args = parser.parse_args()
    if min(args.models, args.per_channel) < 1 or args.samples <= 1000 or args.seed < 0:
        parser.error("--models and --per-channel must be positive, --samples over 1000 and --seed at least 0")
    args.out.mkdir(parents=True, exist_ok=True)

    sizes = [n for k in range(6, 20) if (n := round(10 ** (k / 2))) < args.samples] + [args.samples]
    extras, *seeds = np.random.SeedSequence(args.seed).spawn(1 + args.models)
    bar, done, total = Bar(0.0), 0, args.models * sum(sizes)

    def tick(samples: int) -> None:
        nonlocal done
        done += samples
        bar("paper", done, total)

    try:
        rng = np.random.default_rng(extras)
        slow = [experiments.slow_system(pole, args.samples, rng) for pole in SLOW_POLES]
        traces = experiments.traces(args.samples, rng)
        outcomes = [
            experiments.evaluate(np.random.default_rng(seed), sizes, args.per_channel, tick) for seed in seeds
        ]
    finally:
        bar.close()

    drawn = {
        "parameters": figures.parameters(outcomes, sizes),
        "decoding": figures.decoding(outcomes, sizes),
        "backward": figures.backward(outcomes, sizes),
        "shifted": figures.shifted(outcomes),
        "slow": figures.slow(slow),
        "traces": figures.traces(*traces),
    }
    for name, figure in drawn.items():
        figures.save(figure, args.out / f"paper-{name}.png")
    print(f"{args.models} random models at {args.samples:,} samples, with (nx, ny, nz):")
    print(*(f"({o.true.nx},{o.true.ny},{o.true.nz})" for o in outcomes))
    print(f"The fits of all sizes gave {sum(o.warnings for o in outcomes)} warnings.\n")
    print_errors(outcomes)
    print_decoding(outcomes, slow)
    print(f"\nThe figures are in {args.out}")


if __name__ == "__main__":
    main()
