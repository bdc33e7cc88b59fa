"""Finding what the user named among a file's columns or arrays."""

import csv
import unicodedata
import warnings
from collections.abc import Sequence
from fnmatch import fnmatchcase


def listing(names: Sequence[str], most: int = 40) -> str:
    shown = [name if name.isprintable() and "," not in name else repr(name) for name in names if name]
    if len(shown) > most:
        shown = [*shown[: most - 5], f"... ({len(shown) - most} more) ...", *shown[-5:]]
    return ", ".join(shown) or "none"


def folded(name: str) -> str:
    """A name without the differences that nobody means: letter case, spacing and Unicode forms."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Where a name stands: exactly, or else loosely, or else as the end of an HDF5 path or of a series'."""
    loose = folded(wanted.strip("/"))
    paths = [(k, folded(name)) for k, name in enumerate(names) if name.startswith("/")]
    return (
        [k for k, name in enumerate(names) if name and name == wanted]
        or [k for k, name in enumerate(names) if name == "/" + wanted]
        or [k for k, name in enumerate(names) if name and folded(name) == loose]
        or [k for k, path in paths if path in (f"/{loose}", f"/{loose}/data")]
        or [k for k, path in paths if path.endswith((f"/{loose}", f"/{loose}/data"))]
    )


def find(wanted: str, names: Sequence[str], file: str, noun: str) -> int:
    found = matches(wanted, names)
    if not found:
        raise ValueError(f"{file} has no {noun} {wanted!r}; its {noun}s are: {listing(names)}")
    if len(found) > 1:
        raise ValueError(
            f"{file} has {len(found)} {noun}s that {wanted!r} could mean "
            f"({listing([names[k] for k in found])}); give the exact name, or rename them"
        )
    return found[0]


def choose(request: str, names: Sequence[str], file: str, noun: str) -> list[int]:
    """Comma-separated names and patterns, in the order given. A pattern keeps the file's order."""
    items = [request] if matches(request, names) else next(csv.reader([request], skipinitialspace=True))
    chosen: list[int] = []
    for item in items or [request]:
        by_pattern = [] if matches(item, names) else _glob(item, names)
        chosen += by_pattern or [find(item, names, file, noun)]
    chosen = list(dict.fromkeys(chosen))
    for k in chosen:
        find(names[k], names, file, noun)  # refuses twins
    return chosen


def _glob(pattern: str, names: Sequence[str]) -> list[int]:
    def hits(name: str, pattern: str) -> bool:
        return bool(name) and (fnmatchcase(name, pattern) or fnmatchcase(name, "/" + pattern))

    exact = [k for k, name in enumerate(names) if hits(name, pattern)]
    loose = [k for k, name in enumerate(names) if hits(name.casefold(), pattern.casefold())]
    if exact and (left := [names[k] for k in loose if k not in exact]):
        warnings.warn(f"{pattern!r} leaves out names in another letter case: {listing(left)}", stacklevel=1)
    return exact or loose
