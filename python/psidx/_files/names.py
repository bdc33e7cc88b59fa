"""Finding what the user named among a file's columns or arrays."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property

from psidx._base import warn

_ITEM = re.compile(r'\s*(?:"((?:[^"]|"")*)"|((?:\[[^]]*]|[^,])+))')


def listing(names: Sequence[str], most: int = 40) -> str:
    """Names on one line, for a message: quoted where they need it, and abridged if they are many."""
    shown = [name if name.isprintable() and "," not in name else repr(name) for name in names if name]
    if len(shown) > most:
        shown = [*shown[: most - 5], f"... ({len(shown) - most} more) ...", *shown[-5:]]
    return ", ".join(shown) or "none"


def folded(name: str) -> str:
    """A name without the differences that nobody means: letter case, spacing and Unicode forms."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


class Names(tuple[str, ...]):
    """Names that are looked up many times."""

    @cached_property
    def places(self) -> dict[tuple[int, str], list[int]]:
        """By how loose the match is, and what is asked for."""
        found = defaultdict(list)
        for k, name in enumerate(self):
            keys = {(0, name), (2, loose := folded(name))} if name else set()
            if name.startswith("/"):
                keys.add((1, name[1:]))
                for steps in loose.split("/"), loose.removesuffix("/data").split("/"):
                    keys.update((3 + (at > 1), "/".join(steps[at:])) for at in range(1, len(steps)))
            for key in keys:
                found[key].append(k)
        return dict(found)


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Where a name stands: exactly, or else loosely, or else as the end of an HDF5 path or of a series'."""
    places, loose = (names if isinstance(names, Names) else Names(names)).places, folded(wanted.strip("/"))
    return next(
        (places[key] for key in enumerate([wanted, wanted, loose, loose, loose]) if key in places), []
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


def short(name: str, names: Sequence[str]) -> str:
    """The end of a path that tells it from the others, and so finds it in another day's file."""
    steps = name.removesuffix("/data").split("/")
    ends = ("/".join(steps[-count:]) for count in range(1, len(steps)))
    return next((end for end in ends if [names[k] for k in matches(end, names)] == [name]), name)


@dataclass(frozen=True)
class Pick:
    """One of a file's columns or arrays, as in ``cos(hand[0:2])``."""

    position: int
    columns: str | None = None  # what stood in brackets
    function: str | None = None


@dataclass(frozen=True)
class Menu:
    """What a file offers."""

    file: str
    noun: str
    names: Sequence[str]
    full_names: Sequence[str] = ()  # other names for the same, tried second
    auxiliary: Collection[int] = ()  # such as timestamps, which a pattern takes only if nothing else fits

    def choose(self, request: str | Sequence[str]) -> list[Pick]:
        """Names and patterns, listed or between commas, in their order. A pattern keeps the file's order."""
        items = request
        if isinstance(request, str):
            parts = [quoted.replace('""', '"') or plain for quoted, plain in _ITEM.findall(request)]
            items = [request] if matches(request, self.names) or not parts else parts
        chosen = list(dict.fromkeys(pick for item in items for pick in self._picks(item)))
        for pick in chosen:
            find(
                self.names[pick.position], self.names, self.file, self.noun
            )  # refuses a name that stands twice
        return chosen

    def _picks(self, item: str) -> list[Pick]:
        for names in (self.names, self.full_names):
            if matches(item, names):
                return [Pick(find(item, names, self.file, self.noun))]
        found = _glob(item, self.names) or _glob(item, self.full_names)
        if found:
            return [Pick(k) for k in [k for k in found if k not in self.auxiliary] or found]
        if call := re.fullmatch(r"(cosd?|sind?)\((.+)\)", item.strip()):
            return [replace(pick, function=call[1]) for pick in self._picks(call[2])]
        if self.noun == "array" and (
            indexed := re.fullmatch(r"(.*)\[(?::\s*,)?([-\d:,\s]+|.*[=<>].*)]", item.strip())
        ):
            whole = [Pick(0)] if not indexed[1] and len(self.names) == 1 else self._picks(indexed[1])
            return [replace(pick, columns=indexed[2]) for pick in whole]
        return [Pick(find(item, self.names, self.file, self.noun))]


def positions(columns: str, labels: Sequence[int], what: str) -> list[int]:
    """Where those that are named as in ``0,4:8`` stand among ``labels``. A range stops before its end."""
    places, found = {label: k for k, label in enumerate(labels)}, []
    known = range(max(labels) + 1)
    for piece in columns.split(","):
        try:
            bounds = [int(bound) if bound.strip() else None for bound in piece.split(":")]
            if any(bound and abs(bound) > len(known) for bound in bounds[:2]):
                raise IndexError
            if ":" not in piece:
                own = [places[known[int(piece)]]]
            else:
                wanted = known[slice(*bounds)]
                own = [
                    places[label] for label in sorted(filter(wanted.__contains__, places), key=wanted.index)
                ]
        except (ValueError, LookupError, TypeError):
            own = []
        if not own:
            raise ValueError(f"{what} has no [{piece.strip()}]; it has {listing([*map(str, labels)], 12)}")
        found += own
    return found


def _glob(pattern: str, names: Sequence[str]) -> list[int]:
    def hits(name: str, pattern: str) -> bool:
        return bool(name) and (fnmatchcase(name, pattern) or fnmatchcase(name, "/" + pattern))

    exact = [k for k, name in enumerate(names) if hits(name, pattern)]
    loose = [k for k, name in enumerate(names) if hits(name.casefold(), pattern.casefold())]
    if exact and (left := [names[k] for k in sorted({*loose} - {*exact})]):
        warn("pattern_case", f"{pattern!r} leaves out names in another letter case: {listing(left)}")
    return exact or loose
