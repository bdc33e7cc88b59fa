"""Finding what the user named among a file's columns or arrays."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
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

    def matches(self, wanted: str) -> list[int]:
        """Where a name stands: exactly, or loosely, or else as the end of an HDF5 path or of a series'."""
        keys = enumerate([wanted, wanted, *[folded(wanted.strip("/"))] * 3])
        return next((self.places[key] for key in keys if key in self.places), [])

    def short(self, name: str) -> str:
        """The end of a path that tells it from the others, and so finds it in another day's file."""
        steps = name.removesuffix("/data").split("/")
        ends = ("/".join(steps[-count:]) for count in range(1, len(steps)))
        return next((end for end in ends if [self[k] for k in self.matches(end)] == [name]), name)


@dataclass(frozen=True)
class Pick:
    """One of a file's columns or arrays, as in ``cos(hand[0:2])``."""

    position: int
    columns: str | None = None  # what stood in brackets
    function: str | None = None


class Menu:
    """What a file offers. ``full_names`` are other names for the same, which `choose` tries second."""

    def __init__(self, path: str, noun: str, names: Iterable[str], full_names: Iterable[str] = ()) -> None:
        self.path, self.noun = path, noun
        self.names, self.full_names = Names(names), Names(full_names)
        self.reserved: set[int] = set()  # those that the user named as times or trials

    def is_auxiliary(self, position: int) -> bool:
        """Such as timestamps, which a pattern takes only if nothing else fits."""
        return False

    def find(self, wanted: str, among: Names | None = None) -> int:
        names = among or self.names
        found = names.matches(wanted)
        if not found:
            raise ValueError(
                f"{self.path} has no {self.noun} {wanted!r}; its {self.noun}s are: {listing(names)}"
            )
        if len(found) > 1:
            raise ValueError(
                f"{self.path} has {len(found)} {self.noun}s that {wanted!r} could mean "
                f"({listing([names[k] for k in found])}); give the exact name, or rename them"
            )
        return found[0]

    def choose(self, request: str | Sequence[str]) -> list[Pick]:
        """Names and patterns, listed or between commas, in their order. A pattern keeps the file's order."""
        items = request
        if isinstance(request, str):
            parts = [quoted.replace('""', '"') or plain for quoted, plain in _ITEM.findall(request)]
            items = [request] if self.names.matches(request) or not parts else parts
        chosen = list(dict.fromkeys(pick for item in items for pick in self._picks(item)))
        for pick in chosen:
            self.find(self.names[pick.position])  # refuses a name that stands twice
        return chosen

    def _picks(self, item: str) -> list[Pick]:
        for names in (self.names, self.full_names):
            if names.matches(item):
                return [Pick(self.find(item, names))]
        if found := _glob(item, self.names) or _glob(item, self.full_names):
            signals = [k for k in found if k not in self.reserved and not self.is_auxiliary(k)]
            return [Pick(k) for k in signals or found]
        if call := re.fullmatch(r"(cosd?|sind?)\((.+)\)", item.strip()):
            return [replace(pick, function=call[1]) for pick in self._picks(call[2])]
        indexed = re.fullmatch(r"(.*)\[(?::\s*,)?([-\d:,\s]+|.*[=<>].*)]", item.strip())
        if indexed and self.noun == "array":
            whole = [Pick(0)] if not indexed[1] and len(self.names) == 1 else self._picks(indexed[1])
            return [replace(pick, columns=indexed[2]) for pick in whole]
        return [Pick(self.find(item))]


def positions(columns: str, labels: Sequence[int], what: str) -> list[int]:
    """Where those that are named as in ``0,4:8`` stand among ``labels``. A range stops before its end."""
    places, found = {label: k for k, label in enumerate(labels)}, []
    known = range(max(labels) + 1)
    for piece in columns.split(","):
        own = []
        with suppress(ValueError, LookupError, TypeError):
            bounds = [int(bound) if bound.strip() else None for bound in piece.split(":")]
            if ":" not in piece:
                own = [places[known[int(piece)]]]
            elif all(abs(bound or 0) <= len(known) for bound in bounds[:2]):
                wanted = known[slice(*bounds)]
                own = [places[k] for k in sorted(filter(wanted.__contains__, places), key=wanted.index)]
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
