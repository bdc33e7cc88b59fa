"""Reading CSV and its relatives: the spelling of numbers, the header, and then the rows.

The delimiter is the one under which a header fits the numbers. NumPy splits the cells and parses them.
"""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain, compress, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psidx._base import warn
from psidx.checks import as_choice, as_int
from psidx.typing import Array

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


Row = tuple[int, list[str]]  # its line, counted from 1, and its cells
Lines = Iterator[tuple[int, str]]

_DELIMITERS = "\t;|, "  # by preference, since the later ones also stand inside cells
_HEAD_LINES = 400  # where the header is looked for
_SAMPLED_LINES = 40  # that show which columns hold numbers
_DIGIT = re.compile(r"\d")
_UNIT = re.compile(
    r"[\[(].*[\])]|[-%]|[pnu\u00b5\u03bcmck]?(s|V|A|m|N|g|Hz|Pa)(/s\^?[2\u00b2]?)?|\u00b0[CF]?|sec|deg|rad|px|a\.?u\.?"
)


def split(line: str, delimiter: str, rest: Lines | None = None) -> list[str]:
    """A row's cells. A quoted one may go on in the ``rest`` of the lines, unless it is in a comment."""
    later = () if rest is None or line.startswith("#") else (text + "\n" for _, text in rest)
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        reader = csv.reader(chain([line + "\n"], later), delimiter=delimiter, skipinitialspace=True)
        return [cell.strip(PADDING) for cell in next(reader)]
    except csv.Error:  # a cell of absurd length
        return [line]


def is_comment(line: str, delimiter: str) -> bool:
    """By its looks. Spreadsheets write errors, and numbers that do not fit, with a # too."""
    if delimiter in line:
        return re.match(r"#+[ \t]", line) is not None and not (delimiter == line[1] == "\t")
    return line.startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?|#+", line.rstrip())


@dataclass
class Layout:
    """A table as it looks under one delimiter."""

    delimiter: str
    missing: Collection[str]
    numeric: list[int] = field(default_factory=list)  # the columns that mostly hold numbers
    head: list[Row] = field(default_factory=list)  # the rows up to the first that clearly is a sample
    header: Row | None = None
    merit: tuple[bool, int] = (False, 0)  # whether the header fits, and the digits that stand in numbers

    def filled(self, cells: list[str]) -> list[str]:
        """A row's cells in the numeric columns, less those that mean not measured."""
        return [cells[k] for k in self.numeric if k < len(cells) and cells[k].lower() not in self.missing]

    def tally(self, cells: list[str]) -> tuple[int, list[str]]:
        """How many of those are numbers, and which are words."""
        filled = self.filled(cells)
        words = [cell for cell in filled if not is_value(cell)]
        return len(filled) - len(words), words


def lay_out(lines: list[str], skip: int, delimiters: str | None, missing: Collection[str]) -> list[Layout]:
    """The layouts that are best, and equally so. The first ``skip`` lines are not looked at."""
    if not delimiters and (declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)):
        delimiters = declared[1]
    spread = (
        lines[skip : skip + 2 * _HEAD_LINES] + lines[skip + 2 * _HEAD_LINES :: 1 + len(lines) // _HEAD_LINES]
    )
    digits = (
        list(filter(_DIGIT.search, spread))
        or list(islice(filter(_DIGIT.search, lines[skip:]), _HEAD_LINES))
        or spread
    )
    below = digits[min(len(digits) // 2, _HEAD_LINES) :]
    below = [line for line in below if line.count('"') % 2 == 0 and line[:1] != "#"] or below  # whole rows
    sample = below[:: max(1, len(below) // _SAMPLED_LINES)]
    layouts = [_under(delimiter, lines, skip, sample, missing) for delimiter in delimiters or _DELIMITERS]
    best = max((layout.merit, bool(layout.numeric)) for layout in layouts)
    return [layout for layout in layouts if (layout.merit, bool(layout.numeric)) == best]


def _under(
    delimiter: str, lines: list[str], skip: int, sample: list[str], missing: Collection[str]
) -> Layout:
    def is_remark(line: str) -> bool:
        numbers = delimiter != " " and sum(map(is_value, split(line, delimiter)[1:])) > 0
        return is_comment(line, delimiter) and not numbers

    body = [split(line, delimiter) for line in sample if not (line.startswith("#") and is_remark(line))]
    votes: Counter[int] = Counter()
    for k, cell in chain.from_iterable(map(enumerate, body)):
        votes[k] += 0 if cell.lower() in missing else 2 if is_value(cell) else -1
    layout = Layout(delimiter, missing, sorted(k for k, vote in votes.items() if vote > 0))
    if not layout.numeric:
        return layout

    width = Counter(map(len, body)).most_common(1)[0][0]
    rest = enumerate(lines[skip : skip + _HEAD_LINES], skip + 1)
    for line, text in rest:
        if not is_comment(text, delimiter) and any(cells := split(text, delimiter, rest)):
            layout.head.append((line, cells))
            numbers, words = layout.tally(cells)
            if 2 * numbers > len(layout.numeric) and not words:
                break

    def rank(row: Row) -> tuple[int, ...]:
        """Titles fill fewer cells than the header, and units repeat."""
        numbers, words = layout.tally(row[1])
        return numbers + len(set(words)), len(set(words)), -sum(map(_is_unit, row[1])), row[0]

    worded = [row for row in layout.head if layout.tally(row[1])[1] and _could_name(row[1])]
    layout.header = max(worded, key=rank, default=None)
    for line, cells in layout.head:  # NumPy writes the header as a comment
        if not layout.header and line > skip + 1 and lines[line - 2].startswith("#"):
            names = split(lines[line - 2].lstrip("# "), delimiter)
            layout.header = (line - 1, names) if len(names) == len(cells) else None
        if len(cells) == width and layout.tally(cells)[0]:
            break

    named = len(layout.header[1]) if layout.header else 0
    fits = min(width, named) > 1 and abs(named - width) <= (delimiter != " ")
    layout.merit = fits, sum(len(_DIGIT.findall(cell)) for cells in body for cell in cells if marks_of(cell))
    return layout


def _is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(cell) is not None


def naming_row(rows: list[Row], header: Row) -> Row:
    """The header, unless that is all units, under a row of names that has an empty cell."""
    above = [row for row in rows if row[0] < header[0]]
    return above[-1] if above and all(map(_is_unit, filter(None, header[1]))) else header


def _could_name(cells: list[str]) -> bool:
    """Columns may be numbered, but a row with more fractions than words is data with a slip in it."""
    fractions = sum(is_value(cell) and not cell.isdigit() for cell in cells)
    return fractions < sum(bool(cell) and not is_value(cell) for cell in cells)


def require_clear(layout: Layout) -> None:
    """Refuse a first row that could be names or a sample, such as the 0, 1, 2 that pandas writes."""
    line, cells = layout.header or layout.head[0]
    if layout.header:
        clear = 2 * sum(map(bool, cells)) > len(layout.numeric)
    else:
        filled = layout.filled(cells)
        counts = all(map(str.isdecimal, filled)) and all(int(a) < int(b) for a, b in pairwise(filled))
        clear = all(map(is_value, filled)) and not (filled and counts)
    if not clear:
        raise ValueError(
            f"it is not clear whether line {line} names the columns; "
            "give the header's line with --header, or --header 0 if there is none"
        )


def header_rows(layout: Layout, header: Row, above: list[Row]) -> list[Row]:
    """The header, with the rows of text next to it: names of groups above, and parts or units below."""

    def is_text(row: Row, alone: bool) -> bool:
        numbers, words = layout.tally(row[1])
        named = any(word[0].isalpha() or (_is_unit(word) and word != "-") for word in words)
        spelled = any(re.match(r"[-+]?[.,]?\d", word) for word in words)
        return named and not numbers and not (spelled and row[0] > header[0]) and len(words) > alone

    rows = [*above, header]
    for row in reversed([row for row in layout.head if row[0] < header[0]]):
        if row[0] < rows[0][0] - 1 or len(row[1]) != len(header[1]) or not is_text(row, alone=False):
            break
        rows.insert(0, row)
    for row in (row for row in layout.head if row[0] > header[0]):
        # Under several rows, pandas writes one with just the name of its index.
        if not is_text(row, alone=len(rows) == 1 or any(row[1][1:])):
            break
        rows.append(row)
    return rows


def join_names(rows: Sequence[Row], own: list[str]) -> tuple[list[str], list[str]]:
    """Each column's name, and its full name, which joins all the rows.

    The name is the column's ``own`` cell if no other has that, and otherwise joins the rows that vary.
    """
    levels = [[*cells, *[""] * len(own)][: len(own)] for _, cells in rows]
    # A merged cell is saved in the first of its columns.
    for level in levels[:-1]:
        for k in range(1, len(level)):
            level[k] = level[k] or (level[k - 1] if levels[-1][k] else "")
    varying = [level for level in levels if len(set(level[1:])) > 1] or levels

    def joined(chosen: list[list[str]]) -> list[str]:
        return ["_".join(map(from_text, filter(None, cells))) for cells in zip(*chosen, strict=True)]

    counts = Counter(own)
    pairs = zip(own, joined(varying), strict=True)
    names = [from_text(cell) if counts[cell] == 1 or len(rows) == 1 else long for cell, long in pairs]
    return names, joined(levels)


# charset_normalizer ranks readings by how much they look like prose, which no table does. So it is shown next
# to nothing of a narrow text, and takes the first encoding that is valid. Latin-1 has the bytes that
# Windows-1252 lacks: a wrong guess can misspell names, but changes no number.
_NARROW: dict[str, Any] = {"cp_isolation": ["utf_8", "cp1252", "latin_1"], "steps": 1, "chunk_size": 1}
_WIDE: dict[str, Any] = {"cp_isolation": ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]}
_START = 1024  # characters, among which UTF-16 and binary files have a NUL
_BLOCK_ROWS = 2048
_FEWEST_SAMPLES = 20  # nobody fits fewer
_NAMED_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
_BLANK_ROWS = {None: None, "skip": "skip", "missing": "missing"}
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg)\b", re.IGNORECASE)
_TOTAL_ROWS = 3  # at the end, where a summary may stand


@dataclass(frozen=True)
class TableOptions:
    """What the user said. None is to be worked out, or refused where that would be a guess."""

    delimiter: str | None = None
    decimal: str | None = None
    header: Sequence[int] | None = None  # its lines
    encoding: str | None = None
    blank_rows: str | None = None
    missing: Sequence[str] = ()
    transposed: bool | None = None

    def markers(self) -> Iterator[float]:
        """Those of ``missing`` that are numbers. A word marks cells of tables only."""
        for text in self.missing:
            with suppress(ValueError):
                yield int(text) if text.lstrip("-").isdecimal() else float(text)


def table_options(
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | Sequence[int] | None = None,
    encoding: str | None = None,
    blank_rows: str | None = None,
    missing: float | str | Iterable[float | str] | None = (),
) -> TableOptions:
    mark = None if delimiter is None else _NAMED_DELIMITERS.get(delimiter, delimiter)
    if mark is not None and (len(mark) != 1 or mark in '"\r\n'):
        raise ValueError(
            f"delimiter is {delimiter!r}, but must be comma, semicolon, tab, space or one character"
        )
    lines = None if header is None else sorted({as_int(line, "header") for line in np.ravel(header)} - {0})
    if lines and lines[0] < 0:
        raise ValueError(f"header is {header}, but lines count from 1")
    try:
        encoding = encoding and codecs.lookup(encoding).name
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding") from None
    markers = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    return TableOptions(
        mark,
        as_choice(decimal, "decimal", _DECIMALS),
        lines,
        encoding,
        as_choice(blank_rows, "blank_rows", _BLANK_ROWS),
        [str(marker) for marker in markers if marker is not None],
    )


def _lines_of(path: str, encoding: str | None) -> list[str]:
    from charset_normalizer import from_bytes

    data = Path(path).read_bytes()
    if encoding:
        text = data.decode(encoding, "replace")
    else:
        among = _WIDE if b"\0" in data[:_START] else _NARROW
        text = str(from_bytes(data, threshold=np.inf, preemptive_behaviour=False, **among).best())
    if "\0" in text[:_START]:
        raise ValueError("it has NUL bytes, unlike a text table, but is no .npy, .npz, .mat or HDF5 file")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\n").split("\n")


def _joined(cells: Sequence[str], delimiter: str) -> str:
    return delimiter.join('"' + cell.replace('"', '""').replace("\n", " ") + '"' for cell in cells)


class Table:
    def __init__(self, path: str, options: TableOptions) -> None:
        self.path, self._options = path, options
        self._missing = MISSING | {text.strip().lower() for text in options.missing}
        self._lines = _lines_of(path, options.encoding)
        if options.transposed:
            self._transpose()
        self._layout = self._lay_out(max([1, *(options.header or ())]) - 1)
        if options.transposed is None and self._is_wide():
            warn(
                "wide_table",
                f"{path} has more columns than rows; if its channels are in rows, give --axes cs",
            )
        self._start, self.names, self.full_names = self._read_header()
        self.has_header = self._start > 0
        self._most_cells = len(self.names)
        while len(self.names) > 1 and not self.names[-1]:  # a trailing delimiter is no column
            del self.names[-1], self.full_names[-1]

    def _is_wide(self) -> bool:
        """Unless it is a few samples under a header: a channel's row starts with its label."""
        layout = self._layout
        wide = len(layout.numeric) > max(len(self._lines), _FEWEST_SAMPLES)
        return wide and (layout.header is None or 0 not in layout.numeric)

    def _transpose(self) -> None:
        delimiter = self._lay_out(0).delimiter
        kept = (line for line in self._lines if line.strip(PADDING) and not is_comment(line, delimiter))
        rows = [split(line, delimiter) for line in kept]
        if len(widths := sorted(set(map(len, rows)))) > 1:
            raise ValueError(f"its rows are to be channels, but have from {widths[0]} to {widths[-1]} cells")
        self._lines = [_joined(cells, delimiter) for cells in zip(*rows, strict=True)]

    def _lay_out(self, skip: int) -> Layout:
        options = self._options
        best, *equals = lay_out(self._lines, skip, options.delimiter, self._missing)
        if not best.head:
            raise ValueError("it has no rows of numbers")
        rival = next((other for other in equals if other.delimiter == ","), best)
        if rival.numeric == best.numeric or options.decimal == "," or (best.header and not options.decimal):
            return best
        if options.decimal:
            return rival
        raise ValueError(
            f"line {best.head[-1][0]} could be one number or two; give --delimiter comma for two, "
            "or --delimiter semicolon for one"
        )

    def _read_header(self) -> tuple[int, list[str], list[str]]:
        """The header's last line, the names, and the full names."""
        layout, given = self._layout, self._options.header
        if given is None:
            require_clear(layout)
        rows = [(line, self._named_on(line)) for line in given or ()]
        header = rows[-1] if rows else layout.header if given is None else None
        if header is None:
            cells = layout.head[0][1]
            ended = all(line.rstrip(" ").endswith(layout.delimiter) for line in self._lines if line)
            names = [str(k + 1) for k in range(len(cells) - (ended and len(cells) - 1 not in layout.numeric))]
            return 0, names, list(names)
        rows = header_rows(layout, header, rows[:-1])
        header = header if given else naming_row(rows, header)
        names, full_names = join_names(rows, header[1])
        below = [row for row in rows if row[0] > header[0]]
        for line, cells in below if len(set(names)) == len(set(header[1])) else ():
            if any(cells[1:]):
                warn("units_row", f"{self.path}: line {line} has no numbers, and is taken for units")
        for line, cells in layout.head:
            numbers, words = layout.tally(cells)
            if line < rows[0][0] and len(cells) == len(names) and numbers and not words:
                warn(
                    "row_left_out",
                    f"{self.path}: line {line} has numbers, but is left out, being above the header",
                )
        line = rows[-1][0]
        later = enumerate(self._lines[line:], line)  # a quoted name may go on in these
        split(self._lines[line - 1], layout.delimiter, later)
        return next(later, (len(self._lines), ""))[0], names, full_names

    def _named_on(self, line: int) -> list[str]:
        text = self._lines[line - 1].removeprefix("# ") if line <= len(self._lines) else ""
        if not any(cells := split(text, self._layout.delimiter, enumerate(self._lines[line:]))):
            raise ValueError(f"--header is {line}, but that line is blank")
        return cells

    @cached_property
    def _body(self) -> tuple[NDArray[np.intp], list[str]]:
        """Each sample's line and text, with a cell for every name."""
        delimiter, width, blanks = self._layout.delimiter, len(self.names), self._options.blank_rows
        rows, empty = self._lines[self._start :], PADDING + delimiter
        if delimiter == " ":
            rows = [" ".join(filter(None, row.replace("\t", " ").split(" "))) for row in rows]
        unusual = [
            k
            for k, row in enumerate(rows)
            if (row.count(delimiter) != width - 1 and (row.count(delimiter) != width or row[-1] != delimiter))
            or '"' in row
            or "#" in row
            or not row.lstrip(empty)
        ]
        kept, doubtful = np.ones(len(rows), bool), []
        for k in unusual:
            if not kept[k]:
                continue
            later = iter(range(k + 1, len(rows)))
            cells = split(rows[k], delimiter, ((j, rows[j]) for j in later))
            kept[k + 1 : next(later, len(rows))] = False  # the rest of a quoted cell
            if any(cells):
                kept[k] = self._is_sample(self._start + 1 + k, rows[k], cells)
            else:
                # A table of one column writes a missing sample as an empty line; a wider one, as delimiters.
                possible = len(cells) > 1 or width == 1
                kept[k], cells = possible and blanks == "missing", [""] * width
                doubtful += [k] * (possible and blanks is None)
            rows[k] = _joined(cells, delimiter)
        if doubtful and kept[doubtful[0] :].any():
            raise ValueError(
                f"{self.path}, line {self._start + 1 + doubtful[0]} is empty, which could be spacing or a "
                "sample that was not measured; give --blank-rows skip or --blank-rows missing"
            )
        if not kept.any():
            raise ValueError(f"{self.path} has no rows under its header")
        return self._start + 1 + np.flatnonzero(kept), list(compress(rows, kept.tolist()))

    def _is_sample(self, line: int, text: str, cells: list[str]) -> bool:
        """False for a comment. A row of the wrong width is refused."""
        delimiter, width = self._layout.delimiter, len(self.names)
        fits = len(cells) >= width and not any(cells[self._most_cells :])
        if is_comment(text, delimiter) and cells[0].lower() not in self._missing:
            numbers, words = self._layout.tally(["", *cells[1:]])
            labelled = 0 not in self._layout.numeric
            if fits and not words and labelled and width > 1:
                return True
            if len(cells) >= width and numbers and not words:
                warn("row_left_out", f"{self.path}: line {line} has numbers, but is left out as a comment")
            return False
        taken_in = (
            piece for cell in cells for part in cell.split("\n")[1:] for piece in part.split(delimiter)[1:]
        )
        if any(is_value(piece.strip()) for piece in taken_in):
            raise ValueError(f"{self.path}, line {line}: a quote is not closed, and takes in the rows below")
        if not fits:
            raise ValueError(
                f"{self.path}, line {line} has {len(cells)} cell{'s' * (len(cells) > 1)}, starting with "
                f"{cells[0][:40]!r}, but the table has {width} columns; mend or remove the line"
            )
        return True

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark: the user's, or that of the first number that can be read only one way."""
        delimiter = self._layout.delimiter
        marked = (
            row for row in self._body[1] if "." in row or '"' in row or (delimiter != "," and "," in row)
        )
        cells = (
            c for row in marked for k, c in enumerate(split(row, delimiter)) if k in self._layout.numeric
        )
        shown = (marks[0] for marks in map(marks_of, cells) if len(marks) == 1)
        return self._options.decimal or next(shown, "." if delimiter == "," else None)

    def _load(self, rows: Sequence[str], columns: Sequence[int], **keywords: Any) -> NDArray[Any]:
        delimiter = self._layout.delimiter
        return np.loadtxt(
            rows, delimiter=delimiter, comments=None, quotechar='"', usecols=columns, ndmin=2, **keywords
        )

    def read(self, columns: Sequence[int]) -> Array:
        """With NaN for what was not measured."""
        rows = self._body[1]
        values = np.empty((len(rows), len(columns)))
        for begin in range(0, len(rows), _BLOCK_ROWS):
            values[begin : begin + _BLOCK_ROWS] = self._numbers(
                begin, rows[begin : begin + _BLOCK_ROWS], columns
            )
        for text in self._options.missing:  # so that -999 also covers -999.0
            with suppress(ValueError):
                values[values == float(text.replace(",", "."))] = np.nan
        if (infinite := np.isinf(values)).any():
            row, k = np.argwhere(infinite)[0]
            raise self._fault(
                row, columns[k], "is infinite or too large; leave it empty if it was not measured"
            )
        self._refuse_totals(values)
        return values

    def _numbers(self, begin: int, rows: list[str], columns: Sequence[int]) -> Array:
        mark, given, delimiter = self._mark, bool(self._options.decimal), self._layout.delimiter
        if mark == ".":
            with suppress(ValueError):  # most blocks are plain numbers
                return self._load(rows, columns)
        text = "\n".join(["", *rows, ""])
        if mark == "," != delimiter and "." not in text:
            text, mark = text.replace(",", "."), "."
        for before, after in [(delimiter, delimiter)] * 2 + [("\n", delimiter), (delimiter, "\n")]:
            text = text.replace(before + after, f"{before}nan{after}")
        rows = text[1:-1].split("\n")
        if mark == "." or "." not in text:
            with suppress(ValueError):  # and most others are now
                return self._load(rows, columns)
        try:
            return self._load(
                rows, columns, converters=partial(number, mark, given, self._missing), encoding=None
            )
        except ValueError:
            raise next(self._faults(begin, columns)) from None

    def _faults(self, begin: int, columns: Sequence[int]) -> Iterator[ValueError]:
        for row, text in enumerate(self._body[1][begin : begin + _BLOCK_ROWS], begin):
            cells = split(text, self._layout.delimiter)
            for k in columns:
                try:
                    number(self._mark, bool(self._options.decimal), self._missing, cells[k])
                except ValueError as error:
                    reason = str(error)
                    if cells[k] == self.names[k]:
                        reason = "repeats the header; remove the line"
                    elif k not in self._layout.numeric and not any(map(str.isdigit, cells[k])):
                        reason = "is text; choose only columns of numbers"
                    yield self._fault(row, k, reason)
        yield ValueError(f"{self.path} has a cell that cannot be read, after line {self._body[0][begin]}")

    def _fault(self, row: int, column: int, reason: str) -> ValueError:
        line, cell = self._body[0][row], split(self._body[1][row], self._layout.delimiter)[column]
        return ValueError(f"{self.path}, line {line}, column {self.names[column]!r}: {cell[:40]!r} {reason}")

    def _refuse_totals(self, values: Array) -> None:
        """A closing row is a summary if it is labelled so, and holds the sums or means of those above."""
        lines, rows = self._body
        for row in range(max(1, len(rows) - _TOTAL_ROWS), len(rows)):
            for label in filter(_TOTAL.match, split(rows[row], self._layout.delimiter)[:2]):
                above = np.ma.masked_invalid(values[:row])
                error = np.minimum(abs(above.sum(0) - values[row]), abs(above.mean(0) - values[row]))
                where = f"{self.path}, line {lines[row]}"
                if np.ma.filled(error <= above.std(0) / 100, False).mean() > 0.5:
                    raise ValueError(f"{where} is a summary ({label!r}), not a sample; remove it")
                if not any(label in text for text in rows[:row]):
                    warn(
                        "summary_row",
                        f"{where} is taken as a sample; if {label!r} marks a summary, remove it",
                    )

    def text(self, column: int) -> NDArray[np.str_]:
        return np.char.strip(self._load(self._body[1], [column], dtype=object)[:, 0].astype(str), PADDING)

    def labels(self, column: int) -> NDArray[np.str_]:
        if (blank := (labels := self.text(column)) == "").any():
            line = self._body[0][blank.argmax()]
            raise ValueError(f"{self.path}, line {line} has no {self.names[column]!r}; label every row")
        return labels

    def describe(self) -> list[tuple[str, str]]:
        kinds = ["" if k in self._layout.numeric else ", text or empty" for k in range(len(self.names))]
        return [
            (name, f"{len(self._body[1])} rows{kind}")
            for name, kind in zip(self.names, kinds, strict=True)
            if name
        ]
