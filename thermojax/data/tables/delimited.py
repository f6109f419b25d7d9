"""Delimited text. Its first rows show how it is laid out, and pandas then parses all of it."""

import csv
import itertools
import re
import tempfile
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from thermojax.data.tables import numerals
from thermojax.data.tables.layout import Known, Row, find_header, usual
from thermojax.data.tables.table import Table, as_text

_SEPARATORS = ("\t", ";", ",", "|", " ")
# Comments, a README's code fence and Excel's "sep=;" hint are no part of the table.
_ASIDES = re.compile(r'^(```.*|"?sep=.[^\w\n]*|#( [^,;\t\n]*)?)$', re.MULTILINE)


class _Layout(NamedTuple):
    separator: str
    names: list[str] | None
    sample: list[Row]  # the first rows of data
    width: int


def read_delimited(
    source: str,
    get_text: Callable[[], str],
    header: bool | None,
    known: Known,
    separator: str | None = None,
) -> Table:
    """Parse delimited text. `get_text` supplies it, so that it can be freed before pandas runs."""
    text = get_text()
    if "#" in text or "`" in text or "sep=" in text[:1000]:
        text = _ASIDES.sub("", text)
    separator = separator or _find_separator(text, known)
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    try:
        layout = _find_layout(source, text, separator, header, known)
        with tempfile.TemporaryDirectory() as folder:  # pandas reads a path on several cores
            skipped = sum(map(len, itertools.islice(_lines(text), layout.sample[0].number - 1)))
            with (path := Path(folder, "table.csv")).open("wb") as file:
                for start in range(skipped, len(text), 2**20):
                    file.write(text[start : start + 2**20].encode())
            del text
            return _parse(source, path, layout)
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(f"{source} is not a well-formed table: {error}") from error


def _lines(text: str) -> Iterator[str]:
    return (line.group() for line in re.finditer(r".*\n|.+", text))


def _rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for raw in reader:
        cells = [unicodedata.normalize("NFC", cell.strip()) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if any(_swallows_rows(cell, separator, len(cells)) for cell in cells if "\n" in cell):
            raise csv.Error(f"a quotation mark in row {number} is not closed")
        if cells:
            yield Row(number, cells, len(raw))
        number = reader.line_num + 1


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a cell's later lines look like rows of the table, rather than like prose."""
    later = cell.split("\n")[1:]
    tight = sum(len(re.findall(re.escape(separator) + r"\S", line)) for line in later)
    return bool(later) and tight >= max(width - 1, 1)


def _find_separator(text: str, known: Known) -> str:
    """The separator that gives rows of one width, with the largest share of numbers."""
    lines = list(itertools.islice((line for line in _lines(text) if line.strip()), 60))
    if lines and lines[0].strip().strip('"') in known.names:
        return "\t"  # a lone column, in which commas separate nothing

    def fit(separator: str) -> float:
        spaced = (line.replace("\t", " ").strip() for line in lines)
        try:
            rows = list(_rows(spaced if separator == " " else lines, separator))
        except csv.Error:
            rows = [Row(0, line.split(separator), line.count(separator) + 1) for line in lines]
        if (width := usual(row.length for row in rows)) < 2:
            return 0
        even = [row.cells[:50] for row in rows if row.length == width]
        numbers = np.mean([np.mean([*map(numerals.is_number, cells)]) for cells in even])
        rarely_in_cells = separator in "\t;" and len(even) == len(rows)
        return float(numbers + (0.2 if separator == " " else 0.4) + rarely_in_cells) * len(even)

    return max(_SEPARATORS, key=fit)


def _find_layout(
    source: str, text: str, separator: str, header: bool | None, known: Known
) -> _Layout:
    rows = list(itertools.islice(_rows(_lines(text), separator), 100))
    if not rows:
        raise ValueError(f"{source} is empty")
    if rows[0].length < 100:
        rows = list(itertools.islice(_rows(_lines(text), separator), 1000))
    start, names = find_header(source, rows, header, known)
    if not (body := rows[start:]):
        raise ValueError(f"{source} has a header but no rows of data")
    length = usual(row.length for row in body)
    width = len(names) if names else max(len(row.cells) for row in body if row.length == length)
    return _Layout(separator, names, body, width)


def _parse(source: str, path: Path, layout: _Layout) -> Table:
    """Let pandas make floats of the columns that plainly are, and keep the rest as text."""
    separator, names, sample, width = layout
    cells = [
        set(column) for column in itertools.zip_longest(*(r.cells for r in sample), fillvalue="")
    ]
    marks = [next(filter(None, map(numerals.sure_mark, sorted(column))), None) for column in cells]
    point = max(".,", key=Counter(marks).__getitem__) if separator != "," else "."
    few = 100 if width <= 100 else 0  # such a column may be labels, whose spelling matters
    plain = {
        i
        for i, column in enumerate(cells[:width])
        if len(column) > few and numerals.are_plain(column, point if marks[i] == point else None)
    }
    length = max(width, *(row.length for row in sample)) + 1

    def read(floats: set[int]) -> pd.DataFrame:
        nonlocal length
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                return pd.read_csv(
                    path,
                    header=None,
                    sep=separator,
                    names=range(length),
                    dtype={i: object for i in range(length) if i not in floats},
                    na_values=dict.fromkeys(floats, numerals.USUAL_GAPS),
                    keep_default_na=False,
                    decimal=point,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                )
        except pd.errors.ParserError as error:
            if longer := re.search(r"saw (\d+)", str(error)):
                length = int(longer[1])
                return read(floats)
            if unclosed := re.search(r"EOF inside string starting at row (\d+)", str(error)):
                row = sample[0].number + int(unclosed[1])
                raise csv.Error(f"a quotation mark in row {row} is not closed") from error
            raise

    frame = read(plain)
    floats = {i for i in plain if frame[i].dtype.kind in "iuf"}
    if len(floats) == width and frame[list(floats)].isna().all(axis=1).any():
        floats.remove(0)  # to tell a blank row from a row of gaps
    frame = frame if floats == plain else read(floats)
    columns = [each.astype(float) if i in floats else as_text(each) for i, each in frame.items()]
    table = Table(source, names, columns, pd.RangeIndex(len(frame)) + sample[0].number, point)
    return _trimmed(table, layout)


def _trimmed(table: Table, layout: _Layout) -> Table:
    """The table without its blank rows, or the empty columns beyond its width."""
    blank = np.ones(len(table.rows), bool)
    for i, series in enumerate(table.columns):
        empty = (series.isna() if series.dtype == float else series == "").to_numpy()
        if i >= layout.width and not empty.all():
            raise ValueError(
                f"{table.source}, row {table.rows[empty.argmin()]}, column {i + 1}: the table has "
                f"{layout.width} columns. Is there an unquoted separator or decimal comma?"
            )
        for cell in () if series.dtype == float else series.cat.categories:
            if "\n" in cell and _swallows_rows(cell, layout.separator, layout.width):
                raise table.error(i, (series == cell).to_numpy(), "a quotation mark is not closed")
        blank &= empty
    del table.columns[layout.width :]
    return table.without(blank)
