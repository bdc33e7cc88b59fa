"""Reading CSV and its relatives: from bytes to lines, and from the rows under the header to numbers."""

import gzip
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psidx._base import warn
from psidx._data.times import names_time, runs_one_way
from psidx._files.cells import MISSING, PADDING, TableOptions, is_value, marks_of, number, split
from psidx._files.header import DELIMITERS, Layout, is_comment, named, sample_of
from psidx._files.names import Menu
from psidx.typing import Array

# charset_normalizer ranks readings by how much they look like prose, which no table does. So it is shown next
# to nothing of a narrow text, and takes the first encoding that is valid. A wrong guess changes no number.
_NARROW: dict[str, Any] = {"cp_isolation": ["utf_8", "cp1252", "latin_1"], "steps": 1, "chunk_size": 1}
_WIDE: dict[str, Any] = {"cp_isolation": ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]}
_START = 1 << 16  # bytes that show a binary file
_BLOCK_ROWS = 2048
_FEWEST_SAMPLES = 20  # nobody fits fewer
_RAGGED = 3  # rows that end early or late are the writer's habit, and fewer are a slip
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg)\b", re.IGNORECASE)
_TOTAL_ROWS = 3  # at the end, where a summary may stand


def _lines_of(path: str, encoding: str | None, packed: bool) -> list[str]:
    from charset_normalizer import from_bytes

    with gzip.open(path) if packed else open(path, "rb") as file:
        start = file.read(_START)
        # Text has no control characters to speak of, and even UTF-32 has a byte in four that is not zero.
        if len(re.findall(rb"[\x01-\x08\x0e-\x19\xff]|\0{4}", start)) > 100 + len(start) / 50:
            raise ValueError(
                "it is binary, and states neither its type nor its channels. With those, Python reads it: "
                f"numpy.memmap({path!r}, dtype='int16', mode='r').reshape(-1, channels)"
            )
        file.seek(0)
        data = file.read()
    among = _WIDE if b"\0" in start[:1024] else _NARROW
    text = (
        data.decode(encoding, "replace")
        if encoding
        else str(from_bytes(data, threshold=np.inf, preemptive_behaviour=False, **among).best())
    )
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\n").split("\n")


def _joined(cells: Sequence[str], delimiter: str) -> str:
    return delimiter.join('"' + cell.replace('"', '""').replace("\n", " ") + '"' for cell in cells)


class Table(Menu):
    def __init__(
        self, path: str, options: TableOptions, packed: bool = False, axes: str | None = None
    ) -> None:
        self.path, self._options = path, options
        self._missing = MISSING | {text.strip().lower() for text in options.missing}
        self._lines = _lines_of(path, options.encoding, packed)
        if axes == "cs":
            self._transpose()
        layout = self._layout = self._lay_out(max([1, *(options.header or ())]) - 1)
        wide = len(layout.numeric) > max(len(self._lines), _FEWEST_SAMPLES)
        if axes is None and wide and (layout.header is None or 0 not in layout.numeric):
            warn(
                "wide_table",
                f"{path} has more columns than rows; if its channels are in rows, give --axes cs",
            )
        self._start, names, full_names, self.units = self._read_header()
        self._most_cells = len(names)
        while len(names) > 1 and not names[-1]:  # a trailing delimiter is no column
            del names[-1], full_names[-1]
        super().__init__(path, "column", names, full_names)
        self.numeric = set(layout.numeric)
        self.remarks = [cell for line, cells in layout.head if line < self._start for cell in cells]

    def _transpose(self) -> None:
        delimiter = self._lay_out(0).delimiter
        kept = (line for line in self._lines if line.strip(PADDING) and not is_comment(line, delimiter))
        rows = [split(line, delimiter) for line in kept]
        if len(widths := sorted(set(map(len, rows)))) > 1:
            raise ValueError(f"its rows are to be channels, but have from {widths[0]} to {widths[-1]} cells")
        self._lines = [_joined(cells, delimiter) for cells in zip(*rows, strict=True)]

    def _lay_out(self, skip: int) -> Layout:
        options, declared = self._options, re.match(r'"?sep=(.)', self._lines[0], re.IGNORECASE)
        sample, delimiters = (
            sample_of(self._lines[skip:]),
            options.delimiter or (declared[1] if declared else DELIMITERS),
        )
        layouts = [Layout(delimiter, self._lines, skip, sample, self._missing) for delimiter in delimiters]
        best = max(layouts, key=lambda layout: layout.merit)
        if not best.head:
            raise ValueError("it has no rows of numbers")
        rival = next(
            (other for other in layouts if (other.delimiter, other.merit) == (",", best.merit)), best
        )
        if rival.numeric == best.numeric or options.decimal == "," or (best.header and not options.decimal):
            return best
        if options.decimal:
            return rival
        raise ValueError(
            f"line {best.head[-1][0]} could be one number or two; give --delimiter comma for two, "
            "or --delimiter semicolon for one"
        )

    def _read_header(self) -> tuple[int, list[str], list[str], list[str]]:
        """How many lines stand above the samples; and the names, the full names and the units."""
        layout, given = self._layout, self._options.header
        if given is None:
            layout.require_clear()
        own = [(line, self._named_on(line)) for line in given or ()]
        own = [layout.header] if given is None and layout.header else own
        self.has_header = bool(own)
        if not own:
            ended = all(line.rstrip(" ").endswith(layout.delimiter) for line in self._lines if line)
            names = [
                str(k + 1) for k in range(layout.width - (ended and layout.width - 1 not in layout.numeric))
            ]
            return 0, names, list(names), [""] * len(names)
        every = layout.header_rows(own)
        if self._has_row_names(*every[-1]):
            every, own = ([(line, ["", *cells]) for line, cells in rows] for rows in (every, own))
        names, full_names, units = named(every, own[-1])
        if every[-1] != own[-1] and any(every[-1][1][1:]) and len(set(names)) == len(set(own[-1][1])):
            warn("units_row", f"{self.path}: line {every[-1][0]} has no numbers, and is taken for units")
        for line, cells in layout.head:
            if line < every[0][0] and len(cells) == len(names) and all(map(is_value, cells)):
                raise ValueError(f"line {line} has numbers, but stands above the header; give --header")
        later = enumerate(self._lines[every[-1][0] :], every[-1][0])  # a quoted name may go on in these
        split(self._lines[every[-1][0] - 1], layout.delimiter, later)
        return next(later, (len(self._lines), ""))[0], names, full_names, units

    def _has_row_names(self, line: int, names: list[str]) -> bool:
        """R and pandas may leave their name out of the header. Only R's quotes show that it is the first."""
        layout = self._layout
        rows = [row for row in layout.head if row[0] > line]
        if not rows or not all(len(c) == layout.width == len(names) + 1 and c[-1] for _, c in rows):
            return False
        text, cells = self._lines[rows[-1][0] - 1], rows[-1][1]
        if text.startswith('"') and text.count('"') < 2 * len(cells):
            return True
        if len(names) in layout.numeric or not any(re.search(r"\d[.,:]\d", c[0]) for _, c in rows):
            raise ValueError(
                f"line {line} names {len(names)} columns, but the rows have {layout.width}; add the "
                "name that it lacks, at its start if the rows begin with an index"
            )
        return False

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
        kept, doubtful, ragged = np.ones(len(rows), bool), [], {}
        for k, row in enumerate(rows):
            fits = row.count(delimiter) == width - 1 or (
                row.count(delimiter) == width and row[-1] == delimiter
            )
            if (fits and '"' not in row and "#" not in row and row.lstrip(empty)) or not kept[k]:
                continue
            later = iter(range(k + 1, len(rows)))
            cells = split(row, delimiter, ((j, rows[j]) for j in later))
            kept[k + 1 : next(later, len(rows))] = False  # the rest of a quoted cell
            if not any(cells):
                # A table of one column writes a missing sample as an empty line; a wider one, as delimiters.
                possible = len(cells) > 1 or width == 1
                kept[k] = possible and blanks == "missing"
                doubtful += [k] * (possible and blanks is None)
            elif not self._is_sample(self._start + 1 + k, row, cells):
                kept[k] = False
            elif len(cells) < width or any(cells[self._most_cells :]):
                ragged[self._start + 1 + k] = cells
            rows[k] = _joined(cells + [""] * (width - len(cells)), delimiter)
        self._require_habit(ragged)
        if doubtful and kept[doubtful[0] :].any():
            raise ValueError(
                f"{self.path}, line {self._start + 1 + doubtful[0]} is empty, which could be spacing or a "
                "sample that was not measured; give --blank-rows skip or --blank-rows missing"
            )
        if not kept.any():
            raise ValueError(f"{self.path} has no rows under its header")
        return self._start + 1 + np.flatnonzero(kept), list(compress(rows, kept.tolist()))

    def _is_sample(self, line: int, text: str, cells: list[str]) -> bool:
        """False for a comment."""
        delimiter, width = self._layout.delimiter, len(self.names)
        if is_comment(text, delimiter) and cells[0].lower() not in self._missing:
            numbers, words = self._layout.tally(["", *cells[1:]])
            if 1 < width <= len(cells) and not words and 0 not in self.numeric:
                return True  # it has a label that starts as a comment does
            if len(cells) >= width and numbers and not words:
                warn("row_left_out", f"{self.path}: line {line} has numbers, but is left out as a comment")
            return False
        taken_in = (
            piece for cell in cells for part in cell.split("\n")[1:] for piece in part.split(delimiter)[1:]
        )
        if any(is_value(piece.strip()) for piece in taken_in):
            raise ValueError(f"{self.path}, line {line}: a quote is not closed, and takes in the rows below")
        return True

    def _require_habit(self, ragged: dict[int, list[str]]) -> None:
        """Rows may end early or late, unless that is a slip, or cells may have moved to other columns."""
        layout, width = self._layout, len(self.names)
        short = [cells for cells in ragged.values() if len(cells) < width]
        long = [",".join(cells) for cells in ragged.values() if len(cells) > width]
        parted = layout.delimiter == "," and all(
            re.search(r"(^|,)-?\d+,(\d+|\d{3}\.\d*)(,|$)", row) for row in long
        )
        counts = Counter(map(len, ragged.values()))
        for line, cells in ragged.items():
            if len(cells) > width:
                fine = counts[len(cells)] >= _RAGGED and not parted
            else:  # between spaces, any cell may be the one that is absent
                habit = len(short) >= _RAGGED and layout.delimiter != " " and layout.tally(cells)[0]
                fine = len(cells) > layout.numeric[-1] or bool(habit)
            if not fine:
                raise ValueError(
                    f"{self.path}, line {line} has {len(cells)} cell{'s' * (len(cells) > 1)}, starting with "
                    f"{cells[0][:40]!r}, but the table has {width} columns; mend or remove the line"
                )

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark: the user's, or that of the first number that can be read only one way."""
        delimiter = self._layout.delimiter
        marked = (
            row for row in self._body[1] if "." in row or '"' in row or (delimiter != "," and "," in row)
        )
        cells = (cell for row in marked for k, cell in enumerate(split(row, delimiter)) if k in self.numeric)
        shown = (marks[0] for marks in map(marks_of, cells) if len(marks) == 1)
        return self._options.decimal or next(shown, "." if delimiter == "," else None)

    def _load(self, rows: Sequence[str], columns: Sequence[int], dtype: Any = float) -> NDArray[Any]:
        return np.loadtxt(rows, dtype, None, self._layout.delimiter, quotechar='"', usecols=columns, ndmin=2)

    def read(self, columns: Sequence[int]) -> Array:
        """With NaN for what was not measured."""
        starts = range(0, len(self._body[1]), _BLOCK_ROWS)
        values = np.concatenate([self._numbers(begin, columns) for begin in starts])
        for text in self._options.missing:  # so that -999 also covers -999.0
            with suppress(ValueError):
                values[values == float(text.replace(",", "."))] = np.nan
        for row, k in np.argwhere(np.isinf(values)):
            raise self._fault(
                row, columns[k], "is infinite or too large; leave it empty if it was not measured"
            )
        self._refuse_totals(values)
        return values

    def _numbers(self, begin: int, columns: Sequence[int]) -> Array:
        rows, mark = self._body[1][begin : begin + _BLOCK_ROWS], self._mark
        if mark == ".":
            with suppress(ValueError):  # most blocks are plain numbers
                return self._load(rows, columns)
        text, gap = "\n".join(["", *rows, ""]), self._layout.delimiter
        if mark == "." or "." not in text:
            text = text.replace(",", ".") if mark == "," != gap else text
            for before, after in (gap, gap), (gap, gap), ("\n", gap), (gap, "\n"):
                text = text.replace(before + after, f"{before}nan{after}")
            with suppress(ValueError):  # and most others have only empty cells or decimal commas
                return self._load(text[1:-1].split("\n"), columns)
        cells, given, values = self._load(rows, columns, object), bool(self._options.decimal), []
        try:
            for cell in cells.flat:
                values.append(number(mark, given, self._missing, cell))
        except ValueError as error:
            row, k = divmod(len(values), len(columns))
            raise self._fault(begin + row, columns[k], str(error)) from None
        return np.reshape(values, cells.shape)

    def _fault(self, row: int, column: int, reason: str) -> ValueError:
        line, cell = self._body[0][row], split(self._body[1][row], self._layout.delimiter)[column]
        if cell == self.names[column]:
            reason = "repeats the header; remove the line"
        elif column not in self.numeric and not any(map(str.isdigit, cell)):
            reason = "is text; choose only columns of numbers"
        return ValueError(f"{self.path}, line {line}, column {self.names[column]!r}: {cell[:40]!r} {reason}")

    def _refuse_totals(self, values: Array) -> None:
        """A closing row is a summary if it is labelled so, and holds the sums or means of those above."""
        lines, rows = self._body
        for row in range(max(1, len(rows) - _TOTAL_ROWS), len(rows)):
            for label in filter(_TOTAL.match, split(rows[row], self._layout.delimiter)[:2]):
                above, where = np.ma.masked_invalid(values[:row]), f"{self.path}, line {lines[row]}"
                error = np.minimum(abs(above.sum(0) - values[row]), abs(above.mean(0) - values[row]))
                if np.ma.filled(error <= above.std(0) / 100, False).mean() > 0.5:
                    raise ValueError(f"{where} is a summary ({label!r}), not a sample; remove it")
                if not any(label in text for text in rows[:row]):
                    warn(
                        "summary_row", f"{where} is taken as a sample; remove it if {label!r} marks a summary"
                    )

    def is_auxiliary(self, position: int) -> bool:
        """Whether the column is a clock."""
        with suppress(ValueError):  # it may be dates
            return names_time(self.names[position]) and runs_one_way(self._numbers(0, [position]))
        return True

    def text(self, column: int) -> NDArray[np.str_]:
        return np.char.strip(self._load(self._body[1], [column], object)[:, 0].astype(str), PADDING)

    def labels(self, column: int) -> NDArray[np.str_]:
        for line in self._body[0][(labels := self.text(column)) == ""]:
            raise ValueError(f"{self.path}, line {line} has no {self.names[column]!r}; label every row")
        return labels

    def describe(self) -> list[tuple[str, str]]:
        rows = f"{len(self._body[1])} rows"
        columns = ((k, name) for k, name in enumerate(self.names) if name)
        return [(name, rows if k in self.numeric else f"{rows}, text or empty") for k, name in columns]
