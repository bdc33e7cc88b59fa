"""Time psidx beside PyPSID, statsmodels and NumPy's floor, in one run. docs/speed.md gives the method."""

import argparse
import json
import os
import platform
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import psidx
from measure import Figures, measure
from speed_report import print_growth, print_ratios, print_scaling, print_times
from workloads import ARRAY, DEEP, LONG, SMALL, WIDE, Workload


def peer_bytes(task: str, w: Workload) -> float:
    """About what a peer needs, from its measured use on smaller cases."""
    if task == "pypsid":
        return 4.5 * 8 * w.samples * 2 * w.horizon * (w.ny + w.nu)
    if task == "statsmodels" and w.statsmodels_pieces > 10:  # fewer pieces are run one after another
        return w.statsmodels_bytes
    return 0


def run(w: Workload, *tasks: str) -> Figures:
    """A peer that would exhaust the memory is not run, and has its need in gigabytes under its name."""
    room = 0.8 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    figures: Figures = {}
    with tempfile.TemporaryDirectory() as folder:
        w.write(Path(folder))
        for task in ("fit", *tasks):
            print(f"{w.name}: {task}", file=sys.stderr, flush=True)
            need = peer_bytes(task, w)
            figures |= measure(task, w, Path(folder)) if need < room else {task: need / 1e9}
    print(figures, file=sys.stderr)
    return figures


def plan(quick: bool) -> tuple[list[tuple[Workload, list[str]]], list[Workload]]:
    """The workloads with their measurements, and the cases of the growth table."""
    every = ["decode", "qr", "pypsid", "statsmodels"]
    main = [
        (SMALL, every),
        (ARRAY, every),
        (LONG, every),
        (WIDE, every),
        (DEEP, every),
        (replace(LONG, name="inputs", samples=200_000, nu=3), ["decode", "pypsid"]),
        (replace(SMALL, name="trials", samples=18_000, trial=30), ["decode", "pypsid"]),
        (replace(LONG, name="slow", time_constant=10_000), ["decode"]),
        (replace(ARRAY, name="array x10", samples=1_000_000), []),
    ]
    base = replace(LONG, name="growth", samples=100_000)
    growth = [replace(base, samples=base.samples * times) for times in (1, 10, 100)]
    growth += [replace(base, ny=ny) for ny in (64, 256)] + [replace(base, horizon=i) for i in (30, 100)]
    if quick:
        main = [
            (SMALL, every),
            (replace(ARRAY, samples=5000), every[:3]),
            (replace(LONG, samples=30_000), every),
        ]
        main += [(replace(WIDE, samples=6000), []), (replace(DEEP, samples=6000), [])]
        growth = [replace(w, samples=w.samples // 10) for w in growth[:4] + growth[5:6]]
    return main, growth


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = [
        line.split(":")[1].strip()
        for line in (info.read_text().splitlines() if info.exists() else [])
        if "model name" in line
    ]
    blas = next(
        (f"{i['internal_api']} {i['version']} ({i.get('architecture')})" for i in threadpool_info()),
        "unknown BLAS",
    )
    cpu = names[0] if names else platform.machine()
    return (
        f"{cpu}, {os.cpu_count()} cores; psidx on {psidx.instruction_set()}; NumPy {np.__version__} on {blas}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer samples, in under two minutes")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these workloads, 'growth' or 'threads'")
    parser.add_argument("--skip", nargs="+", default=[], metavar="NAME", help="such as 'qr' or 'statsmodels'")
    parser.add_argument("--json", type=Path, help="also write the figures here")
    arguments = parser.parse_args()
    workloads, growth = plan(arguments.quick)
    results = {
        w: run(w, *(task for task in tasks if task not in arguments.skip))
        for w, tasks in workloads
        if w.name in (arguments.only or [w.name])
    }
    grown = {w: run(w) for w in growth if w.name in (arguments.only or [w.name])}
    threads = {}
    if "threads" in (arguments.only or ([] if arguments.quick else ["threads"])):
        threads = run(LONG, "scaling")
    if arguments.json:
        arguments.json.write_text(json.dumps([[vars(w), f] for w, f in (results | grown).items()]))
    print(machine() + ("\nQuick mode: the ratios are lower than at full size." if arguments.quick else ""))
    print_times(results)
    print_ratios(results)
    print_growth(grown)
    print_scaling(threads)


if __name__ == "__main__":
    main()
