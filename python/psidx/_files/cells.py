"""Numbers as they are spelled in tables."""

import math
import re
from collections.abc import Callable, Sequence

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"}
_TRUTH = {"true": 1.0, "false": 0.0}
_SPELLING = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_WORDS = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_GRAMMAR = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
# Rows that float() reads as the grammar does, or refuses. Their cells are joined by tabs.
_PLAIN = {mark: re.compile(rf"[-+0-9eE \t{mark}]*") for mark in ("", ".", ",")}
_UNIT = re.compile(
    r"[\[(].*[\])]|[-%]|[pnu\u00b5\u03bcmck]?(s|V|A|m|N|g|Hz|Pa)(/s\^?[2\u00b2]?)?|\u00b0[CF]?|sec|deg|rad|px|a\.?u\.?"
)


class CellError(ValueError):
    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position


def marks_of(cell: str) -> list[str]:
    """The decimal marks with which a cell is a number: both for 12 and 1,234, and none for text."""
    text = cell.translate(_SPELLING).strip()
    return [mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(text)]


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return bool(marks_of(cell)) or cell.lower() in _TRUTH


class Numbers:
    """Reads cells with one decimal mark: the user's, or else the one that the table shows."""

    def __init__(self, given: str | None, shown: Callable[[], str | None], missing: Sequence[str]) -> None:
        self._given, self._shown, self._mark = given, shown, given
        self._missing = _MISSING | {text.strip().lower() for text in missing}
        # So that --missing=-999 also covers -999.0.
        self._codes = {
            float(text) for text in missing if re.fullmatch(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?", text)
        }

    def is_missing(self, cell: str) -> bool:
        return cell.lower() in self._missing

    def row(self, cells: Sequence[str]) -> list[float]:
        if not self._codes and _PLAIN[self._mark or ""].fullmatch("\t".join(cells)):
            try:
                values = list(
                    map(float, [c.replace(",", ".") for c in cells] if self._mark == "," else cells)
                )
                if math.isfinite(sum(values)):
                    return values
            except ValueError:
                pass
        return [self._cell(cell, position) for position, cell in enumerate(cells)]

    def _cell(self, cell: str, position: int) -> float:
        text = cell.translate(_SPELLING).strip()
        if self.is_missing(text):
            return math.nan
        if text.lower() in _TRUTH:
            return _TRUTH[text.lower()]
        marks = marks_of(text)
        if not marks and any(map(str.isdigit, text)) and text[0] != "#":
            raise CellError(position, "is not a plain number, such as -12.5; save it without its formatting")
        if not marks:
            raise CellError(position, f"is not a number; if it means not measured, add --missing={text!r}")
        present = [mark for mark in _OTHER if mark in text]
        if present and not self._mark:
            self._mark = self._shown()
        mark = self._mark or "."
        if present and mark not in marks:
            source = "--decimal says" if self._given else "the table's first numbers show"
            raise CellError(position, f"has another decimal mark than the {_WORDS[mark]} that {source}")
        if present and not self._given and (not self._mark or mark not in present):
            raise CellError(
                position, "could have a decimal mark or a thousands separator; give --decimal point or comma"
            )
        value = float(re.sub(f"[{_OTHER[mark]} ']", "", text).replace(",", "."))
        if not math.isfinite(value):
            raise CellError(position, "is too large")
        return math.nan if value in self._codes else value


def as_text(name: str) -> str:
    """A name that a spreadsheet takes neither for a formula nor for a number or date."""
    risky = re.match(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]", name) or is_value(name)
    return "'" + name if risky or re.fullmatch(r"[\d\s.,:/%-]+", name) else name


def from_text(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell
