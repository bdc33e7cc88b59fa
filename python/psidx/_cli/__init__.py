"""The command line."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import numpy as np

from psidx._cli import demo


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="psidx")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit and score a simulation or a recording").add_argument(
        "file", nargs="?", help="an .npz file with arrays y and z"
    )
    file = parser.parse_args(argv).file
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"psidx: warning: {message}", file=sys.stderr)
        try:
            if file is None:
                demo.on_simulation()
            else:
                with np.load(file, allow_pickle=False) as arrays:
                    demo.on_recording(file, [arrays["y"]], [arrays["z"]], None)
        except (ValueError, TypeError, KeyError, OSError) as error:
            print(f"psidx: error: {error}", file=sys.stderr)
            return 1
    return 0
