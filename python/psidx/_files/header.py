"""Finding a table's header. Its delimiter is the one under which a header fits the numbers."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise

from psidx._files.cells import PADDING, from_text, is_value, marks_of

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

    def tally(self, cells: list[str]) -> tuple[int, list[str]]:
        """How many numbers a row has in the numeric columns, and which words."""
        filled = [cells[k] for k in self.numeric if k < len(cells) and cells[k].lower() not in self.missing]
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
        filled = [
            cells[k] for k in layout.numeric if k < len(cells) and cells[k].lower() not in layout.missing
        ]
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
