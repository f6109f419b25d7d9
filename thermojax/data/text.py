"""From the bytes of a table to its cells, however it was saved."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from thermojax.data.numerals import is_number
from thermojax.data.streams import opened, read_up_to

MAX_TABLE_BYTES = 2**30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", ",", "|", " ")


class Row(NamedTuple):
    number: int  # the line it starts on, from 1
    cells: list[str]  # without empty ones at the end


def read_rows(path: Path, encoding: str | None = None, lone_name: str | None = None) -> list[Row]:
    """The rows that are not blank. Under a header of just `lone_name`, commas separate nothing."""
    with opened(path) as file:
        too_long = path.stat().st_size > MAX_TABLE_BYTES
        data = bytearray() if too_long else read_up_to(file, MAX_TABLE_BYTES + 1)
    if too_long or len(data) > MAX_TABLE_BYTES:
        raise ValueError(f"{path} exceeds the limit of 1 GiB for a table: save it as .npz")
    text = _decode(data, encoding, path).replace("\0", "").lstrip("\ufeff")
    lines = io.StringIO(unicodedata.normalize("NFC", text), newline=None).readlines()
    # Comments, a README's code fence and Excel's "sep=;" hint are no part of the table.
    lines = ["\n" if re.match(r'```|"?sep=.\W*$|#( |$)[^,;\t]*$', line) else line for line in lines]
    sample = list(itertools.islice((line for line in lines if line.strip()), 60))
    lone = bool(sample) and sample[0].strip().strip('"') == lone_name
    separator = "\t" if lone else max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate))
    try:
        return list(_split(lines, separator))
    except csv.Error as error:
        raise ValueError(f"{path} is not a well-formed table: {error}") from error


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for raw in reader:
        cells = list(map(str.strip, raw))
        while cells and not cells[-1]:
            cells.pop()
        if reader.line_num > number and sum(cell.count(separator) for cell in cells) > len(cells):
            raise csv.Error(f"a quotation mark in row {number} is not closed")
        if cells:
            yield Row(number, cells)
        number = reader.line_num + 1


def _fit(lines: list[str], separator: str) -> float:
    """The share of cells that are numbers, in rows of the usual width, if split this way."""
    try:
        rows = [row.cells for row in _split(lines, separator)]
    except csv.Error:
        rows = [line.split(separator) for line in lines]
    width = usual_width(rows)
    if width < 2:
        return 0
    numbers = sum(is_number(cell) for cells in rows if len(cells) == width for cell in cells[:50])
    return numbers / (len(rows) * min(width, 50))


def usual_width(rows: list[list[str]]) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _decode(data: bytearray, encoding: str | None, path: Path) -> str:
    declared = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    even, odd = data[0:200:2], data[1:200:2]
    if declared is None and max(even.count(0), odd.count(0)) > len(even) / 2 > 0:
        declared = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    try:
        return data.decode(declared or "utf-8")
    except LookupError as error:
        raise ValueError(f"unknown encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        row = len(re.findall(rb"\r\n?|\n", data[: error.start])) + 1
        if declared is None and _looks_western(text := data.decode("cp1252", "replace")):
            warnings.warn(
                f"{path} is not UTF-8 and was read as Windows-1252; if row {row} comes out "
                "wrong, name the encoding (--encoding)",
                stacklevel=2,
            )
            return text
        raise ValueError(
            f"{path}, row {row}: the text is not {declared or 'UTF-8'}. Name its encoding "
            "(--encoding cp1251, gbk, shift_jis, ...), or it is not a table at all"
        ) from error


def _looks_western(text: str) -> bool:
    """Accents stand one or two at a time; other scripts, misread, make long runs or symbols."""
    runs = re.findall(r"[^\x00-\x7f]+", text)
    return not re.search(r"[\x00-\x08\ufffd]", text) and all(
        len(run) == 1 or (len(run) == 2 and run.isalpha() and not run.isupper()) for run in runs
    )
