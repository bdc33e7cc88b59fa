"""Reading CSV and its relatives."""

import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby, islice
from typing import TextIO

import numpy as np

from psidx._files.cells import CellError, Numbers, from_text, is_unit, is_value, marks_of
from psidx._files.layout import Row, could_be_labels, detect, encoding_of, is_comment, split
from psidx.typing import Array

_SAMPLE_LINES = 400
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg)\b", re.IGNORECASE)


@dataclass(frozen=True)
class TableOptions:
    """What the user said. None is to be worked out, or refused where that would be a guess."""

    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None  # its line, or 0 for none
    encoding: str | None = None
    blank_rows: str | None = None
    missing: Sequence[str] = ()


class Table:
    def __init__(self, path: str, options: TableOptions) -> None:
        self.path, self._options = path, options
        self._encoding = options.encoding or encoding_of(path)
        self._numbers = Numbers(options.decimal, self._decimal_mark, options.missing)
        with self._open() as file:
            lines = list(islice(file, (options.header or 0) + _SAMPLE_LINES))
        above = max((options.header or 0) - 1, 0)
        self._skipped = above
        self._layout = detect(["\n"] * above + lines[above:], options.delimiter, self._numbers.is_missing)
        header = self._find_header(lines)
        self.has_header = header is not None
        self._start, cells = header or (0, self._layout.rows[0][1])
        self.names = list(map(from_text, cells)) if header else [str(k + 1) for k in range(len(cells))]
        self._width = max(k + 1 for k, name in enumerate(self.names) if name or k == 0)
        if header:
            self._pass_units()

    @contextmanager
    def _open(self) -> Iterator[TextIO]:
        with open(self.path, encoding=self._encoding, errors="replace") as file:
            yield file

    def _find_header(self, lines: list[str]) -> Row | None:
        line, layout = self._options.header, self._layout
        if line:
            text = lines[line - 1] if line <= len(lines) else ""
            cells = next(split([text.removeprefix("# ")], layout.delimiter), (0, []))[1]
            if not any(cells):
                raise ValueError(f"--header is {line}, but that line is blank")
            return line, cells
        if line == 0:
            return None
        line, cells = layout.header or layout.rows[0]
        filled = [
            cells[k] for k in layout.numeric if k < len(cells) and not self._numbers.is_missing(cells[k])
        ]
        if layout.header:
            clear = 2 * sum(map(bool, cells)) > len(layout.numeric)
        else:
            clear = all(map(is_value, filled)) and not could_be_labels(filled)
        if not clear:
            raise ValueError(
                f"it is not clear whether line {line} names the columns; "
                "give the header's line with --header, or --header 0 if there is none"
            )
        return layout.header

    def _pass_units(self) -> None:
        """Move the start past one row of text, such as units, right under the header."""
        line, cells = next((row for row in self._layout.rows if row[0] > self._start), (0, []))
        numeric = [cells[k] for k in self._layout.numeric if k < len(cells)]
        words = [cell for cell in numeric if not self._numbers.is_missing(cell)]
        worded = any(word[0].isalpha() or (is_unit(word) and word != "-") for word in words)
        if len(words) > 1 and worded and not any(re.match(r"[-+]?[.,]?\d", w) or is_value(w) for w in words):
            warnings.warn(f"{self.path}: line {line} has no numbers, and is taken for units", stacklevel=1)
            self._start = line

    def _decimal_mark(self) -> str | None:
        """That of the first number that can be read only one way."""
        for _, cells in self._body():
            for k in self._layout.numeric:
                if k < len(cells) and len(marks := marks_of(cells[k])) == 1:
                    return marks[0]
        return "." if self._layout.delimiter == "," else None

    def _body(self) -> Iterator[Row]:
        with self._open() as file:
            lines = ("\n" if k < self._skipped else line for k, line in enumerate(file))
            try:
                for line, cells in split(lines, self._layout.delimiter):
                    if line > self._start and not is_comment(cells):
                        yield line, cells
            except ValueError as error:
                raise ValueError(f"{self.path}, {error}") from error

    def rows(self) -> Iterator[Row]:
        """The samples, each with a cell for every name."""
        width, blanks = self._width, self._options.blank_rows
        doubtful, started = 0, False
        for line, cells in self._body():
            if not any(cells):
                # A table of one column writes a missing sample as an empty line; a wider one, as delimiters.
                if (len(cells) > 1 or width == 1) and blanks == "missing":
                    yield line, [""] * width
                elif (len(cells) > 1 or width == 1) and blanks is None:
                    doubtful = doubtful or line
                continue
            if doubtful:
                raise ValueError(
                    f"{self.path}, line {doubtful} is empty, which could be spacing or a sample that was not "
                    "measured; give --blank-rows skip or --blank-rows missing"
                )
            if len(cells) < width or any(cells[len(self.names) :]):
                raise ValueError(
                    f"{self.path}, line {line} has {len(cells)} cell{'s' * (len(cells) > 1)}, starting with "
                    f"{cells[0][:40]!r}, but the table has {width} columns; mend or remove the line"
                )
            started = True
            yield line, cells
        if not started:
            raise ValueError(f"{self.path} has no rows under its header")

    def read(self, columns: Sequence[int]) -> Array:
        values = array("d")
        totals: dict[str, int] = {}  # labels such as "Total", and the line of those that stand once
        last = 0
        for last, cells in self.rows():
            try:
                values.extend(self._numbers.row([cells[k] for k in columns]))
            except CellError as error:
                k = columns[error.position]
                reason = str(error)
                if cells[k] == self.names[k]:
                    reason = "repeats the header; remove the line"
                elif k not in self._layout.numeric and not any(map(str.isdigit, cells[k])):
                    reason = "is text; choose only columns of numbers"
                raise ValueError(
                    f"{self.path}, line {last}, column {self.names[k]!r}: {cells[k][:40]!r} {reason}"
                ) from None
            for cell in cells[:2]:
                if _TOTAL.match(cell):
                    totals[cell] = 0 if cell in totals else last
        for label, line in totals.items():
            if line and line > last - 3:
                raise ValueError(
                    f"{self.path}, line {line} is a summary ({label!r}), not a sample; remove it"
                )
        return np.frombuffer(values).reshape(-1, len(columns))

    def runs(self, column: int) -> list[tuple[str, int]]:
        """Each run of equal labels in a column, and its length."""

        def labels() -> Iterator[str]:
            for line, cells in self.rows():
                if not cells[column]:
                    raise ValueError(
                        f"{self.path}, line {line} has no {self.names[column]!r}; label every row"
                    )
                yield cells[column]

        return [(label, sum(1 for _ in run)) for label, run in groupby(labels())]

    def describe(self) -> list[tuple[str, str]]:
        count = sum(1 for _ in self.rows())
        return [
            (name, f"{count} rows" + ("" if k in self._layout.numeric else ", text or empty at first"))
            for k, name in enumerate(self.names)
            if name
        ]
