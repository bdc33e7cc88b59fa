"""How a table spells its cells, and what the user said of that."""

import codecs
import csv
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from psidx.checks import as_choice, as_int

_NAMED_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
_BLANK_ROWS = {None: None, "skip": "skip", "missing": "missing"}
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"})
PADDING = " \t\r\n\u00a0\u202f\u3000\u200b\ufeff\x1a"
_TRUTH = {"true": 1.0, "false": 0.0}
_SPELLING = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_OTHER = {".": ",", ",": "."}
_GRAMMAR = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}


def marks_of(cell: str) -> list[str]:
    """The decimal marks with which a cell is a number: both for 12 and 1,234, and none for text."""
    text = cell.translate(_SPELLING).strip()
    return [mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(text)]


def is_value(cell: str) -> bool:
    return bool(marks_of(cell)) or cell.lower() in _TRUTH


def number(mark: str | None, given: bool, missing: Collection[str], cell: str) -> float:
    """A cell's value, under the decimal mark that was ``given`` or that the table shows, if any."""
    if mark == "." and cell and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text = cell.strip(PADDING)
    if text.lower() in missing:
        return math.nan
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    if not (marks := marks_of(text)):
        if any(map(str.isdigit, text)) and text[0] != "#":
            raise ValueError("is not a plain number, such as -12.5; save it without its formatting")
        raise ValueError(f"is not a number; if it means not measured, add --missing={text!r}")
    if mark and mark not in marks:
        source = "--decimal says" if given else "the table's first numbers show"
        raise ValueError(
            f"has another decimal mark than the {'point' if mark == '.' else 'comma'} that {source}"
        )
    if ("." in text or "," in text) and not given and not (mark and mark in text):
        raise ValueError("could have a decimal mark or a thousands separator; give --decimal point or comma")
    return float(re.sub(f"[{_OTHER[mark or '.']} ']", "", text.translate(_SPELLING)).replace(",", "."))


def as_text(name: str) -> str:
    """A name that a spreadsheet takes neither for a formula nor for a number or date."""
    risky = re.match(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]", name) or is_value(name)
    return "'" + name if risky or re.fullmatch(r"[\d\s.,:/%-]+", name) else name


def from_text(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell


def split(line: str, delimiter: str, rest: Iterator[tuple[int, str]] | None = None) -> list[str]:
    """A row's cells. A quoted one may go on in the ``rest`` of the lines, unless it is in a comment."""
    later = () if rest is None or line.startswith("#") else (text + "\n" for _, text in rest)
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        reader = csv.reader(chain([line + "\n"], later), delimiter=delimiter, skipinitialspace=True)
        return [cell.strip(PADDING) for cell in next(reader)]
    except csv.Error:  # a cell of absurd length
        return [line]


class TableOptions:
    """What the user said, checked. None is to be worked out, or refused where that would be a guess."""

    def __init__(
        self,
        delimiter: str | None = None,
        decimal: str | None = None,
        header: int | Sequence[int] | None = None,
        encoding: str | None = None,
        blank_rows: str | None = None,
        missing: float | str | Iterable[float | str] | None = (),
    ) -> None:
        self.delimiter = None if delimiter is None else _NAMED_DELIMITERS.get(delimiter, delimiter)
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(
                f"delimiter is {delimiter!r}, but must be comma, semicolon, tab, space or one character"
            )
        self.header = (
            None if header is None else sorted({as_int(k, "header") for k in np.ravel(header)} - {0})
        )
        if self.header and self.header[0] < 0:
            raise ValueError(f"header is {header}, but lines count from 1")
        try:
            self.encoding = encoding and codecs.lookup(encoding).name
        except LookupError:
            raise ValueError(f"{encoding!r} is not a known encoding") from None
        self.decimal = as_choice(decimal, "decimal", _DECIMALS)
        self.blank_rows = as_choice(blank_rows, "blank_rows", _BLANK_ROWS)
        markers = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
        self.missing = [str(marker) for marker in markers if marker is not None]

    def markers(self) -> Iterator[float]:
        """Those of ``missing`` that are numbers. A word marks cells of tables only."""
        for text in self.missing:
            with suppress(ValueError):
                yield int(text) if text.lstrip("-").isdecimal() else float(text)
