"""Finding a table's delimiter and header, and naming its columns.

The delimiter is the one under which a header fits the numbers. The header is the fullest row of words above
the samples, with the rows of words that touch it. All else above the samples is remarks.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import chain, islice, pairwise

from psidx._data.times import names_time
from psidx._files.cells import from_text, is_value, marks_of, split

Row = tuple[int, list[str]]  # its line, counted from 1, and its cells

DELIMITERS = "\t;|, "  # by preference, since the later ones also stand inside cells
_HEAD_LINES = 400  # where the header is looked for
_SAMPLED_LINES = 40  # that show which columns hold numbers
_RUN = 3  # rows of numbers in a row are samples; fewer may be remarks, such as each channel's gain
_DIGIT = re.compile(r"\d")
_UNIT = re.compile(
    r"[\[(].*[\])]|[-%]|[pnu\u00b5\u03bcmck]?(s|V|A|m|N|g|Hz|Pa)(/s\^?[2\u00b2]?)?|\u00b0[CF]?|sec|deg|rad|px|a\.?u\.?"
)


def is_comment(line: str, delimiter: str) -> bool:
    """By its looks. Spreadsheets write errors, and numbers that do not fit, with a # too."""
    if delimiter in line and delimiter != " ":
        return re.match(r"[#%]+[ \t]", line) is not None and not (delimiter == line[1] == "\t")
    return line.startswith(("#", "%")) and not re.match(r"(#[A-Z/0]+[!?]?|##+)(\s|$)|#$", line)


def sample_of(lines: list[str]) -> list[str]:
    """Whole rows with digits, from well below any header."""
    digits = list(islice(filter(_DIGIT.search, lines), 2 * _HEAD_LINES)) or lines[:_HEAD_LINES]
    below = digits[len(digits) // 2 :] + lines[2 * _HEAD_LINES :: 1 + len(lines) // _HEAD_LINES]
    below = [line for line in below if line.count('"') % 2 == 0 and line[:1] not in "#%"] or below
    return below[:: max(1, len(below) // _SAMPLED_LINES)]


class Layout:
    """A table as it looks under one delimiter. The first ``skip`` lines are not looked at."""

    def __init__(
        self, delimiter: str, lines: list[str], skip: int, sample: list[str], missing: Collection[str]
    ) -> None:
        self.delimiter, self._missing = delimiter, missing
        body, votes = [split(line, delimiter) for line in sample], Counter[int]()
        for k, cell in chain.from_iterable(map(enumerate, body)):
            votes[k] += 0 if cell.lower() in missing else 2 if is_value(cell) else -1
        self.width = max(Counter(map(len, body)).items(), key=lambda item: item[1], default=(0,))[0]
        self.numeric = sorted(k for k, vote in votes.items() if vote > 0 and k < self.width)

        self.head: list[Row] = []  # the rows up to those that clearly are samples
        rest, run = enumerate(lines[skip : skip + _HEAD_LINES * bool(self.numeric)], skip + 1), 0
        for line, text in rest:
            if run < _RUN and not is_comment(text, delimiter) and any(cells := split(text, delimiter, rest)):
                self.head.append((line, cells))
                numbers, words = self.tally(cells)
                run = (run + 1) * (2 * len(numbers) > len(self.numeric) and not words)

        worded = [row for row in self.head if self._could_name(row[1])]
        self.header = max(worded, key=self._rank, default=None)
        self.header = next((row for row in worded if self.header and row[1] == self.header[1]), None)
        count = len(self.header[1]) if self.header else 0
        fits = min(self.width, count) > 1 and (
            count >= self.width - 1 if delimiter != " " else count == self.width
        )
        digits = sum(len(_DIGIT.findall(cell)) for cells in body for cell in cells if marks_of(cell))
        self.merit = fits, digits, bool(self.numeric)

        first = next((line for line, cells in self.head if len(cells) == self.width), 0)
        if not self.header and first > skip + 1 and lines[first - 2].startswith(("#", "%")):
            names = split(lines[first - 2].lstrip("#% "), delimiter)  # as NumPy writes a header
            self.header = (first - 1, names) if len(names) == self.width else None

    def tally(self, cells: list[str]) -> tuple[list[str], list[str]]:
        """A row's numbers and its words, in the numeric columns."""
        filled = [cells[k] for k in self.numeric if k < len(cells) and cells[k].lower() not in self._missing]
        return list(filter(is_value, filled)), [cell for cell in filled if not is_value(cell)]

    def _could_name(self, cells: list[str]) -> bool:
        """Columns may be numbered, but fractions among words make a remark, or a sample with a slip."""
        kinds = "".join(
            "w" if not is_value(c) else "n" if c.isdigit() else "f" for c in cells[: self.width] if c
        )
        return bool(self.tally(cells)[1]) and kinds.count("f") < kinds.count("w") and "wfw" not in kinds

    def _rank(self, row: Row) -> tuple[int, ...]:
        """Titles fill fewer cells than the header, and units repeat."""
        numbers, words = self.tally(row[1])
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in row[1])
        return len(numbers) + len(set(words)), len(set(words)), -units, -sum(map(is_value, row[1])), row[0]

    def require_clear(self) -> None:
        """Refuse a row that could be names or a sample: pandas' 0, 1, 2, or numbers with a slip in them."""
        line, cells = self.header or self.head[0]
        numbers, words = self.tally(cells)
        if self.header:
            label = names_time(cells[0]) or re.search(r"[^\W\d]{2}|^$", cells[0])  # before numbered columns
            clear = 2 * sum(map(bool, cells)) > len(self.numeric) and (len(words) > len(numbers) or label)
        else:
            counts = all(map(str.isdecimal, numbers)) and all(int(a) < int(b) for a, b in pairwise(numbers))
            clear = not words and not (numbers and counts)
        if not clear:
            raise ValueError(
                f"it is not clear whether line {line} names the columns; "
                "give the header's line with --header, or --header 0 if there is none"
            )

    def header_rows(self, given: list[Row]) -> list[Row]:
        """With the rows of words that touch them: names of groups above, and parts or units below."""
        rows = list(given)
        for line, cells in reversed([row for row in self.head if row[0] < rows[0][0]]):
            numbers, words = self.tally(cells)
            if line < rows[0][0] - 1 or len(cells) != len(given[-1][1]) or numbers or not words:
                break
            rows.insert(0, (line, cells))
        for line, cells in (row for row in self.head if row[0] > given[-1][0]):
            numbers, words = self.tally(cells)
            # Under several rows, pandas writes one with just the name of its index.
            enough = len(words) > (len(rows) == 1 or any(cells[1:]))
            if numbers or not enough or any(re.match(r"[-+]?[.,]?\d", word) for word in words):
                break
            rows.append((line, cells))
        return rows


def named(rows: Sequence[Row], header: Row) -> tuple[list[str], list[str], list[str]]:
    """Each column's name; its full name, which joins all the rows; and its unit, from the row below.

    The name is the column's own cell if no other has that, and otherwise joins the rows that vary.
    """
    if rows[0] != header and all(map(_UNIT.fullmatch, filter(None, header[1]))):
        header = rows[rows.index(header) - 1]  # the names have an empty cell, and the units none
    own = header[1]
    levels = [[*cells, *[""] * len(own)][: len(own)] for _, cells in rows]
    units = [cell.strip("[]()") for cell in levels[-1]] if rows[-1] != header else [""] * len(own)
    for level in levels[:-1]:  # a merged cell is saved in the first of its columns
        for k in range(1, len(level)):
            level[k] = level[k] or (level[k - 1] if levels[-1][k] else "")

    def joined(chosen: list[list[str]]) -> list[str]:
        return ["_".join(map(from_text, filter(None, cells))) for cells in zip(*chosen, strict=True)]

    counts, long = Counter(own), joined([level for level in levels if len(set(level[1:])) > 1] or levels)
    names = [from_text(cell) if counts[cell] == 1 else long[k] for k, cell in enumerate(own)]
    if len(rows) > 2 and not any(levels[-1][1:]) and names_time(levels[-1][0]):  # pandas' row for its index
        names[0], units[0] = levels[-1][0], ""
    return names, joined(levels), units
