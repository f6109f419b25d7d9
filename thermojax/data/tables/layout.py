"""Where a table's title, header and data are, told from its first rows."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from thermojax.data.tables.numerals import is_gap, is_number
from thermojax.data.tables.table import fold

LABEL_NAMES = ("label", "labels", "class", "target", "digit", "species", "category", "outcome")


class Row(NamedTuple):
    number: int  # the line it starts on, from 1
    cells: list[str]  # without empty ones at the end
    length: int  # the number of cells, with those empty ones


class Known(NamedTuple):
    """What a table is expected to have: column names, and the words in its cells."""

    names: set[str]
    words: set[str]


def usual(widths: Iterable[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_header(
    source: str, rows: list[Row], header: bool | None, known: Known
) -> tuple[int, list[str] | None]:
    """The index of the first row of data, and the column names."""
    width = usual(len(row.cells) for row in rows)
    full = [row.cells for row in rows if len(row.cells) == width]
    late = full[-50:][-1 - len(full[-50:]) // 2 :]
    numeric = [i for i in range(width) if _mostly_numbers([cells[i] for cells in late])]

    def numbers_in(row: Row) -> list[str]:
        return [row.cells[i] if i < len(row.cells) else "" for i in numeric]

    def is_wordy(row: Row) -> bool:
        cells = numbers_in(row)
        if len(cells) > 1 and numeric[0] == 0 and not cells[0]:
            del cells[0]  # the unnamed index of a data frame
        words = all(cell and not is_number(cell) for cell in cells)
        return len(row.cells) >= width and words and not all(map(_surely_gap, cells))

    def is_familiar(row: Row) -> bool:
        """Whether it has more words that were learned than names."""
        words = [cell for cell in row.cells if not is_number(cell)]
        return sum((cell in known.words) - (cell in known.names) for cell in words) > 0

    def is_data(row: Row) -> bool:
        cells = zip(numeric, numbers_in(row), strict=True)
        odd = [(i, cell) for i, cell in cells if not is_number(cell)]
        codes = all(not is_gap(cell) and sum(o[i] == cell for o in full) > 2 for i, cell in odd)
        return len(row.cells) >= width and (codes or is_familiar(row))

    first = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    wordy = [i for i in range(first) if is_wordy(rows[i])]
    if wordy and header is not False:
        last, start = wordy[-1], wordy[-1] + 1
        if last - 1 in wordy and rows[last - 1].number + 1 == rows[last].number:
            if _is_units(rows[last]):
                last -= 1
            elif not header:
                raise ValueError(
                    f"{source}: rows {rows[last - 1].number} and {rows[last].number} both look "
                    "like the header. Delete one, or take the second with --header"
                )
        while start < first and _is_units(rows[start]):
            start += 1
        return start, rows[last].cells

    start = 0  # a title, or details such as "Exported,2026", and then perhaps a header of numbers
    while len(rows[start].cells) < width and _is_title(rows[start], numeric, width):
        start += 1
    if start and header is not False and _lacks_row_names(rows[start - 1], full):
        return start, ["", *rows[start - 1].cells]
    cells = rows[start].cells
    if header is None and not is_familiar(rows[start]):
        others = [other for other in full if other is not cells]
        header = _reads_as_names(
            cells[:width], others, numeric, {*LABEL_NAMES, *map(fold, known.names)}
        )
    return (start + 1, cells) if header else (start, None)


def _mostly_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if not is_gap(cell)]
    return bool(filled) and 2 * sum(map(is_number, filled)) >= len(filled)


def _surely_gap(cell: str) -> bool:
    return is_gap(cell) and cell != "Na"  # sodium


def _is_title(row: Row, numeric: list[int], width: int) -> bool:
    first = row.cells[0]
    wordy = len(row.cells) == 1 or 0 in numeric or (row.length < width and not _has_numbers(row))
    return not is_gap(first) and not is_number(first) and wordy


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _is_units(row: Row) -> bool:
    return all(re.fullmatch(r"|-|\(.*\)|\[.*\]", cell) for cell in row.cells)


def _lacks_row_names(row: Row, full: list[list[str]]) -> bool:
    """Whether the row is a header that is one cell short, as R writes above named rows."""
    firsts = [cells[0] for cells in full]
    named = all(map(str.isdecimal, firsts)) or not any(map(is_number, firsts))
    one_short = 1 < row.length == len(full[0]) - 1 and not _has_numbers(row)
    return one_short and named and len(set(firsts)) == len(firsts)


def _reads_as_names(
    cells: list[str], others: list[list[str]], numeric: list[int], known: set[str]
) -> bool:
    """Whether a first row is a header, though no column turns from a word to numbers below it."""
    counting = [str(i) for i in range(len(cells))]
    if len(cells) > 2 and cells in (counting, ["", *counting[:-1]]):
        return True
    below = {i: {other[i] for other in others} for i in range(len(cells)) if i not in numeric}
    new = {i for i, seen in below.items() if cells[i] not in seen and not is_gap(cells[i])}
    if any(
        fold(cell) in known and not is_number(cell) and (i in new or i in numeric)
        for i, cell in enumerate(cells)
    ):
        return True
    repeating = {i for i, seen in below.items() if 2 * len(seen) <= len(others)}
    return len(repeating) > bool(numeric) and repeating <= new
