"""From the command's options to `psidx.read`."""

from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import psidx

_TABLES = ("delimiter", "decimal", "header", "encoding", "blank_rows", "missing")
_SIGNALS = ("dt", "trials", "trial_lengths", "time", "z_file", "u_file", "axes", "y_axes", "z_axes", "u_axes")


def table_options(args: Namespace) -> dict[str, Any]:
    return {key: getattr(args, key) for key in _TABLES}


def input_paths(args: Namespace) -> list[str]:
    return [path for path in (args.file, args.z_file, args.u_file) if path]


def asked_for(args: Namespace, role: str) -> bool:
    return getattr(args, role) is not None or getattr(args, f"{role}_file") is not None


def read_recording(
    args: Namespace, stack: ExitStack, z: bool, u: bool = True, model: psidx.Model | None = None
) -> psidx.Recording:
    """With ``z`` or without, and with ``u`` if it is needed. The files stay open as long as ``stack``."""
    options = {key: getattr(args, key) for key in _SIGNALS} | table_options(args)
    names = z and (True if args.z is None else args.z), u and args.u
    return stack.enter_context(psidx.read(args.file, args.y, *names, model=model, **options))
