"""Numbers as they are spelled in tables."""

import math
import re
from collections.abc import Collection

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
