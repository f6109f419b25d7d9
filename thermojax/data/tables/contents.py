"""What a column holds, and its cells as values."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from thermojax.data.columns import UNKNOWN, Column, Values, listed
from thermojax.data.tables import dates, numerals
from thermojax.data.tables.table import Table, fold

MOST_CATEGORIES = 100


def kind_of(table: Table, column: int) -> str:
    """`"number"`, `"date"` or `"category"`; or else no input: `"text"`, `"remark"`, `"empty"`."""
    if (floats := table.floats(column)) is not None:
        return "empty" if np.isnan(floats).all() else "number"
    if not (sample := table.sample(column)):
        return "empty"
    counts = Counter(sample)
    if column in table.nominal:
        return "category" if len(counts) <= max(MOST_CATEGORIES, len(sample) / 2) else "text"
    if 2 * sum(count for cell, count in counts.items() if dates.is_date(cell)) > len(sample):
        return "date"
    words = Counter({cell: n for cell, n in counts.items() if not numerals.is_amount(cell)})
    if 2 * words.total() <= len(sample):
        # Stray words among numbers are typos, for `numbers` to report. Codes like "5more" are not.
        coded = len(counts) <= 20 and min(words.values(), default=0) >= max(3, len(sample) / 50)
        measured = any(numerals.sure_mark(cell) for cell in counts)
        if measured or (words.total() <= max(2, len(sample) / 10) and not coded):
            return "number"
    cells, codes = table.cells(column)
    filled = np.bincount(codes)[[not numerals.is_gap(cell) for cell in cells]]
    if len(cells) == 1:
        return "remark"
    unique = 2 * len(filled) > filled.sum() and (
        len(filled) > 12 or 3 < len(filled) == filled.sum()
    )
    prose = len(filled) > MOST_CATEGORIES and np.median([cell.count(" ") for cell in counts]) > 3
    return "text" if unique or prose else "category"


def has_words(table: Table, column: int) -> bool:
    cells = () if table.floats(column) is not None else table.cells(column)[0]
    return not all(numerals.is_amount(cell) or numerals.is_gap(cell) for cell in cells)


def fit_column(
    table: Table, column: int, name: str, kind: str, point: str
) -> tuple[Column, Values]:
    """How to read a column of a usable `kind` from now on, and its values."""
    found = Column(name, kind)
    if kind == "date":
        found = Column(name, kind, day_first=dates.find_day_first(table, column))
    elif kind == "category":
        cells, codes = table.cells(column)
        counts, spelled = Counter[str](), dict[str, str]()
        for cell, count in sorted(zip(cells, np.bincount(codes).tolist(), strict=True)):
            if not table.is_missing(cell):
                same = cell if column in table.nominal else _category(cell)
                counts[spelled.setdefault(same, cell)] += count
        common = sorted(cell for cell, _ in counts.most_common(MOST_CATEGORIES))
        found = Column(name, kind, tuple(common))
    values = values_of(table, column, found, point)
    if kind == "date" and np.any(values % 1 > 0):
        found = Column(name, "time", day_first=found.day_first)
    return found.fitted(values), values


def values_of(table: Table, column: int, how: Column, point: str) -> Values:
    if how.kind == "number":
        return numbers(table, column, point)
    if how.kind != "category":
        return dates.days(table, column, how.day_first)
    cells, codes = table.cells(column)
    index = {_category(name): i for i, name in enumerate(how.categories)}
    exact = {name: i for i, name in enumerate(how.categories)}
    values = [
        exact.get(cell, np.nan if table.is_missing(cell) else index.get(_category(cell), UNKNOWN))
        for cell in cells
    ]
    if unknown := [cell for cell, value in zip(cells, values, strict=True) if value == UNKNOWN]:
        table.warn(
            column,
            f"has categories that are unknown, and count as none of the {len(exact)} that are "
            f"learned: {listed(unknown)}",
        )
    return np.array(values, float)[codes]


def _category(cell: str) -> str:
    """A key that all spellings of one category share. Single letters keep their case."""
    if not re.match(r"0\d", cell) and (number := numerals.parse(cell, ".")) is not None:
        return repr(number)
    return cell if len(cell) == 1 else fold(cell)


def decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The mark that the first unambiguous number uses."""
    doubtful = None
    for column in columns:
        if (floats := table.floats(column)) is not None:
            if table.point and np.any(floats > np.floor(floats)):
                return table.point
            continue
        cells, codes = table.cells(column)
        for index, cell in enumerate(map(numerals.bare, cells)):
            if mark := numerals.sure_mark(cell):
                return mark
            if "," in cell and numerals.is_number(cell) and not doubtful:
                problem = f"the comma in {cell!r} may mark decimals or thousands: give --decimal"
                doubtful = table.error(column, codes == index, problem)
    if doubtful:
        raise doubtful
    return "."


def numbers(table: Table, column: int, point: str) -> Values:
    """The column's numbers, with NaN for gaps. Any other cell is an error."""
    values = table.floats(column)
    if values is None:
        cells, codes = table.cells(column)
        parsed = [numerals.amount(cell, point) for cell in cells]
        for index, cell in enumerate(cells):
            if parsed[index] is None and not numerals.is_gap(cell):
                problem = f"{cell!r} is not a number"
                if numerals.is_amount(cell):
                    problem = (
                        f"{cell!r} does not use {point!r} for decimals as the rest of the file does"
                    )
                elif index == codes[0] and not table.names:
                    problem += " (if this row is the header, give --header)"
                elif len(cells) <= MOST_CATEGORIES:
                    problem += " (if the column holds categories, name it with --keep)"
                raise table.error(column, codes == index, problem)
        values = np.array(parsed, float)[codes]
    elif table.point not in (None, point) and (fractional := values > np.floor(values)).any():
        raise table.error(
            column,
            fractional,
            f"it does not use {point!r} for decimals as the rest of the file does",
        )
    if (infinite := np.isinf(values)).any():
        raise table.error(column, infinite, "the number is infinite")
    return values


def _coded(cells: list[str]) -> bool:
    """Whether labels are numbers, and not names that look like them, as "007" does."""
    named = any(re.fullmatch(r"0\d+|true|false", cell, re.IGNORECASE) for cell in cells)
    filled = [cell for cell in cells if not numerals.is_gap(cell)]
    return not named and bool(filled) and all(map(numerals.is_number, filled))


def lacks_label(table: Table, column: int, regression: bool) -> np.ndarray:
    if (floats := table.floats(column)) is not None:
        return np.isnan(floats)
    cells, codes = table.cells(column)
    is_gap = numerals.is_gap if regression or _coded(cells) else table.is_missing
    return np.array([bool(is_gap(cell)) for cell in cells])[codes]


def labels(table: Table, column: int, point: str | None) -> np.ndarray:
    """Each row's class: whole numbers, or text."""
    cells, codes = table.cells(column)
    if _coded(cells):
        values = numbers(table, column, point or decimal_mark(table, [column]))
        if (broken := values != np.round(values)).any():
            cell = cells[codes[broken.argmax()]]
            problem = f"{cell!r} is no class: to predict numbers, give --regression"
            raise table.error(column, broken, problem)
        return values
    spellings: dict[str, str] = {}
    for index, cell in enumerate(cells):
        other = spellings.setdefault(fold(cell).rstrip("."), cell)
        if (
            other != cell and len(cell) > 1 and column not in table.nominal
        ):  # "a" and "A" may be two
            problem = f"the label {cell!r} is elsewhere spelled {other!r}"
            raise table.error(column, codes == index, problem)
    return np.array(cells)[codes]
