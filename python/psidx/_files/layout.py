"""Working out a table's encoding, delimiter and header from its first lines."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from psidx._files.cells import is_unit, is_value, marks_of

Row = tuple[int, list[str]]  # its line, counted from 1, and its cells

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = "\t;|, "  # by preference, since the later ones also stand inside cells
_PADDING = " \t\r\n\u00a0\u202f\u3000\u200b\ufeff\x1a"


@dataclass(frozen=True)
class Layout:
    delimiter: str
    rows: list[Row]  # those that are not blank
    numeric: list[int]  # columns that mostly hold numbers
    header: Row | None
    first: int  # the first line that clearly is data


def encoding_of(path: str) -> str:
    with open(path, "rb") as file:
        start = file.read(1 << 16)
    for bom, encoding in _BOMS.items():
        if start.startswith(bom):
            return encoding
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > 0.8 * len(high) and start.count(0) < 0.6 * len(start):
            return encoding
    if b"\0" in start:
        raise ValueError("it has NUL bytes, unlike a text table, but is no .npy, .npz, .mat or HDF5 file")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # a wrong guess can misspell names, but changes no number
    return "utf-8-sig"


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Comments are left whole, as one cell, since a quote in them opens nothing."""

    def prepared(line: str) -> str:
        if re.match(r"#+[ \t]", line) and delimiter not in line[:2].strip(" "):
            return '"' + line.rstrip("\n").replace('"', '""') + '"\n'
        return line.replace("\t", " ").strip() + "\n" if delimiter == " " else line

    reader = csv.reader(map(prepared, lines), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any("\n" in cell and delimiter in cell for cell in cells):
                rows = [part for cell in cells for part in cell.split("\n")[1:]]
                if any(is_value(piece.strip()) for part in rows for piece in part.split(delimiter)):
                    raise csv.Error("a quote is not closed, and takes in the rows below")
            yield line, [cell.strip(_PADDING) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}") from error


def is_comment(cells: list[str]) -> bool:
    return len(cells) == 1 and cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?|#+", cells[0])


def detect(lines: list[str], delimiter: str | None, is_missing: Callable[[str], bool]) -> Layout:
    """By the delimiter that gives a header as wide as the data, and then the most digits in numbers."""
    if not delimiter and lines and (declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)):
        delimiter = declared[1]
    layouts, errors = [], []
    for candidate in delimiter or _DELIMITERS:
        try:
            layouts.append(_lay_out(lines, candidate, is_missing))
        except ValueError as error:
            errors.append((candidate, error))
    best = max(layouts, key=_merit, default=None)
    for candidate, failure in errors:
        if best is None or not best.numeric or (candidate != " " and not _merit(best)[0]):
            raise failure
    if best is None or not best.numeric:
        raise ValueError("it has no rows of numbers")
    rivals = [other for other in layouts if other.delimiter == "," and _merit(other) == _merit(best)]
    if best.header is None and any(other.numeric != best.numeric for other in rivals):
        raise ValueError(
            f"line {best.first} could be one number or two; give --delimiter comma for two, "
            "or --delimiter semicolon for one"
        )
    return best


def _merit(layout: Layout) -> tuple[bool, int]:
    body = [cells for _, cells in layout.rows[len(layout.rows) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else 0
    names = layout.header[1] if layout.header else []
    fits = width > 1 and len(names) > 1 and abs(len(names) - width) <= (layout.delimiter != " ")
    digits = sum(sum(map(str.isdigit, cell)) for cells in body[-20:] for cell in cells if marks_of(cell))
    return fits and digits > 0, digits


def _lay_out(lines: list[str], delimiter: str, is_missing: Callable[[str], bool]) -> Layout:
    everything = [row for row in split(lines, delimiter) if any(row[1])]
    rows = [row for row in everything if not is_comment(row[1])]
    votes: Counter[int] = Counter()
    for _, cells in rows[len(rows) // 2 :]:
        for k, cell in enumerate(cells):
            votes[k] += 0 if is_missing(cell) else 2 if is_value(cell) else -1
    numeric = sorted(k for k, vote in votes.items() if vote > 0)

    def count(cells: list[str]) -> tuple[int, int]:
        """Numbers, and distinct words, in the numeric columns."""
        filled = [cells[k] for k in numeric if k < len(cells) and not is_missing(cells[k])]
        words = [cell for cell in filled if not is_value(cell)]
        return len(filled) - len(words), len(set(words))

    data = (line for line, cells in rows if (n := count(cells))[0] > len(numeric) / 2 and not n[1])
    first = next(data, rows[-1][0] if rows else 0)
    above = [row for row in rows if row[0] < first and count(row[1])[1] and _could_name(row[1])]
    # Titles fill fewer cells than the header, and units repeat.
    header = max(
        above,
        key=lambda row: (sum(count(row[1])), count(row[1])[1], -sum(map(is_unit, row[1])), row[0]),
        default=None,
    )
    if header is None:  # NumPy writes the header as a comment
        for line, cells in everything:
            if line == first - 1 and is_comment(cells):
                names = next(split([cells[0].lstrip("# ")], delimiter), (0, []))[1]
                header = (line, names) if len(names) == len(dict(rows)[first]) else None
    return Layout(delimiter, rows, numeric, header, first)


def _could_name(cells: list[str]) -> bool:
    """Columns may be numbered, but a row with more fractions than words is data with a slip in it."""
    fractions = sum(is_value(cell) and not cell.isdigit() for cell in cells)
    return fractions < sum(bool(cell) and not is_value(cell) for cell in cells)


def could_be_labels(cells: list[str]) -> bool:
    """Rising whole numbers, such as the 0, 1, 2 that pandas writes for columns without names."""
    return all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))
