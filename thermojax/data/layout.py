"""Where a table's title, header and data are."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from thermojax.data.numerals import is_gap, is_number
from thermojax.data.text import Row, usual_width

LABEL_NAMES = ("label", "labels", "class", "target", "digit", "species", "category", "outcome")


def fold(name: str) -> str:
    """A name, but for case, spacing and character width."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True)
class Table:
    """A rectangle of cells, with the means to say where one is."""

    path: Path
    names: list[str] | None
    row_numbers: list[int]
    columns: list[tuple[str, ...]]

    def title(self, column: int) -> str:
        named = self.names and self.names[column]
        return f"column {column + 1}" + (f" ({named!r})" if named else "")

    def error(self, column: int, cell: str, problem: str) -> ValueError:
        """An error about the first place in `column` that holds `cell`."""
        row = self.row_numbers[self.columns[column].index(cell)]
        return ValueError(f"{self.path}, row {row}, {self.title(column)}: {problem}")

    def is_text(self, column: int) -> bool:
        return not _mostly_numbers(self.columns[column][:200])


def arrange(path: Path, rows: list[Row], header: bool | None, labels: list[str]) -> Table:
    """Drop what stands above the table, take its header if it has one, and check its width."""
    if not rows:
        raise ValueError(f"{path} is empty")
    start, names = _find_header(path, rows, header, {*LABEL_NAMES, *map(fold, labels)})
    body = rows[start:]
    if not body:
        raise ValueError(f"{path} has a header but no rows of data")
    width = len(names) if names else usual_width([row.cells for row in body[:1000]])
    for number, cells in body:
        if len(cells) > width:
            raise ValueError(
                f"{path}, row {number}, column {width + 1}: the row has {len(cells)} cells and "
                f"the table {width} columns. Is there an unquoted separator or decimal comma?"
            )
        cells.extend([""] * (width - len(cells)))
    columns = list(zip(*(row.cells for row in body), strict=True))
    return Table(path, names, [row.number for row in body], columns)


def _mostly_numbers(cells: tuple[str, ...] | list[str]) -> bool:
    filled = [cell for cell in cells if not is_gap(cell)]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _find_header(
    path: Path, rows: list[Row], header: bool | None, labels: set[str]
) -> tuple[int, list[str] | None]:
    """The index of the first row of data, and the column names."""
    width = usual_width([row.cells for row in rows[:1000]])
    full = [row.cells for row in rows[:1000] if len(row.cells) == width][-50:]
    numeric = [
        i
        for i in range(width)
        if _mostly_numbers([cells[i] for cells in full[-1 - len(full) // 2 :]])
    ]
    if not numeric:
        raise ValueError(f"{path} has no rows of numbers: it is empty, or not a table")

    def words(row: Row) -> list[bool]:
        cells = [row.cells[i] if i < len(row.cells) else "" for i in numeric]
        if len(cells) > 1 and numeric[0] == 0 and not cells[0]:
            del cells[0]  # the unnamed index of a data frame
        return [not is_gap(cell) and not is_number(cell) for cell in cells]

    def is_data(row: Row) -> bool:
        return len(row.cells) >= width and all(is_number(row.cells[i]) for i in numeric)

    first = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    wordy = [i for i in range(first) if len(rows[i].cells) >= width and all(words(rows[i]))]
    if wordy and header is not False:
        last, start = wordy[-1], wordy[-1] + 1
        if last - 1 in wordy and rows[last - 1].number + 1 == rows[last].number:
            if _is_units(rows[last]):
                last -= 1
            elif not header:
                raise ValueError(
                    f"{path}: rows {rows[last - 1].number} and {rows[last].number} both look like "
                    "the header. Delete one, or take the second with --header"
                )
        while start < first and _is_units(rows[start]):
            start += 1
        return start, rows[last].cells

    start = 0  # a title, or details such as "Exported,2026", and then perhaps a header of numbers
    while start < first and len(rows[start].cells) < width and _is_title(rows[start], numeric):
        start += 1
    cells = rows[start].cells if start < len(rows) else []
    if header is None:
        counts = width > 2 and cells in (
            [str(i) for i in range(width)],
            ["", *map(str, range(width - 1))],
        )
        header = counts or any(
            fold(cell) in labels
            and not is_number(cell)
            and all(other[i] != cell for other in full[1:])
            for i, cell in enumerate(cells[:width])
        )
    return (start + 1, cells) if header else (start, None)


def _is_title(row: Row, numeric: list[int]) -> bool:
    first = row.cells[0]
    return not is_gap(first) and not is_number(first) and (len(row.cells) == 1 or 0 in numeric)


def _is_units(row: Row) -> bool:
    return all(re.fullmatch(r"|-|\(.*\)|\[.*\]", cell) for cell in row.cells)
