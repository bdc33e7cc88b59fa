"""Reading CSV and its relatives. NumPy splits the cells and parses the numbers."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psidx._errors import warn
from psidx._files.cells import MISSING, PADDING, is_value, marks_of, number
from psidx._files.header import (
    Layout,
    header_rows,
    is_comment,
    join_names,
    lay_out,
    naming_row,
    require_clear,
    split,
)
from psidx.typing import Array

# charset_normalizer ranks readings by how much they look like prose, which no table does. So it is shown next
# to nothing of a narrow text, and takes the first encoding that is valid. Latin-1 has the bytes that
# Windows-1252 lacks: a wrong guess can misspell names, but changes no number.
_NARROW: dict[str, Any] = {"cp_isolation": ["utf_8", "cp1252", "latin_1"], "steps": 1, "chunk_size": 1}
_WIDE: dict[str, Any] = {"cp_isolation": ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]}
_START = 1024  # characters, among which UTF-16 and binary files have a NUL
_BLOCK_ROWS = 2048
_FEWEST_SAMPLES = 20  # nobody fits fewer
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
            warn(f"{path} has more columns than rows; if its channels are in rows, give --axes cs")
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
                warn(f"{self.path}: line {line} has no numbers, and is taken for units")
        for line, cells in layout.head:
            numbers, words = layout.tally(cells)
            if line < rows[0][0] and len(cells) == len(names) and numbers and not words:
                warn(f"{self.path}: line {line} has numbers, but is left out, being above the header")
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
                warn(f"{self.path}: line {line} has numbers, but is left out as a comment")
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
                    warn(f"{where} is taken as a sample; if {label!r} marks a summary, remove it")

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
