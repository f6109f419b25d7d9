"""Every kind of table as a `Table`: delimited text, ARFF, spreadsheets, Parquet and frames."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from thermojax.data.streams import opened
from thermojax.data.tables.charsets import read_text
from thermojax.data.tables.delimited import read_delimited
from thermojax.data.tables.table import Table, as_text

Frame: TypeAlias = Any  # of pandas or of polars, which need not be installed
_ARFF_CELL = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|"""


def open_table(
    source: Path | Frame, header: bool | None, encoding: str | None, known: Sequence[str]
) -> Table:
    """`known` are column names that the table is expected to have."""
    if not isinstance(source, Path):
        return _from_frame("the frame", source)
    with opened(source) as file:
        start = file.read(2**16)
    if start.startswith(b"PAR1") or source.suffix.lower() == ".parquet":
        return _from_frame(str(source), _with_extra(pd.read_parquet, source))
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        text = _with_extra(_first_sheet, source).to_csv(
            sep="\t", header=False, index=False, lineterminator="\n"
        )
        return read_delimited(str(source), lambda: text, header, known, "\t")
    if source.suffix.lower() == ".arff" or re.search(rb"(?im)^@relation\s", start):
        return _from_arff(str(source), read_text(source, encoding))
    return read_delimited(str(source), lambda: read_text(source, encoding), header, known)


def _with_extra(read: Callable[[Path], pd.DataFrame], path: Path) -> pd.DataFrame:
    try:
        return read(path)
    except ImportError as error:
        raise ValueError(
            f"reading {path} needs the tables extra: pip install '.[tables]'"
        ) from error
    except Exception as error:  # each engine has errors of its own for a damaged file
        raise ValueError(f"{path} is damaged, or is no table ({error})") from error


def _first_sheet(path: Path) -> pd.DataFrame:
    """The cells of the first sheet that has any, from its first column that does."""
    with pd.ExcelFile(path, engine="calamine") as book:
        sheets = (
            pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
            for name in book.sheet_names
        )
        sheet = next((sheet for sheet in sheets if sheet.size), pd.DataFrame())
    return sheet.loc[:, (sheet != "").any().cummax().astype(bool)]


def _from_frame(source: str, frame: Frame) -> Table:
    if not isinstance(frame, pd.DataFrame):
        eager = frame.lazy().collect()
        frame = pd.DataFrame(
            {
                series.name: series.to_list() if series.null_count() else series.to_numpy()
                for series in eager
            }
        )
    if not frame.size:
        raise ValueError(f"{source} has no rows or no columns")
    columns = [series.reset_index(drop=True) for _, series in frame.items()]
    nominal = frozenset(i for i, series in enumerate(columns) if series.dtype == "category")
    columns = [s.astype(float) if s.dtype.kind in "iuf" else as_text(s) for s in columns]
    names = [str(name).strip() for name in frame.columns]
    return Table(source, names, columns, pd.RangeIndex(len(frame)) + 1, nominal=nominal)


def _from_arff(source: str, text: str) -> Table:
    """SciPy's reader refuses strings, sparse rows and accents, which OpenML's files have."""
    lines = enumerate(map(str.strip, text.split("\n")), 1)
    kinds: list[tuple[str, str]] = []
    for _, line in lines:
        if line.lower().startswith("@data"):
            break
        if found := re.match(rf"(?i)@attribute\s+({_ARFF_CELL}[^\s{{]+)\s*(.*)", line):
            kinds.append((_unquoted(found[1]), found[2]))
    first = [_arff_cells(kind[1:].rstrip("}"))[0] if kind[:1] == "{" else "0" for _, kind in kinds]
    rows = {}
    for number, line in lines:
        if line.startswith("{"):  # sparse: what is not listed is zero, or the first category
            listed = re.findall(rf"(\d+)\s+({_ARFF_CELL}[^,}}]+)", line)
            given = dict(enumerate(first)) | {int(i): _unquoted(cell) for i, cell in listed}
            rows[number] = list(given.values())
        elif line and not line.startswith("%"):
            rows[number] = _arff_cells(line.removesuffix(","))
        if number in rows and len(rows[number]) != len(kinds):
            raise ValueError(
                f"{source}, row {number}: {len(rows[number])} values for {len(kinds)} attributes"
            )
    frame = pd.DataFrame(list(rows.values()), columns=[name for name, _ in kinds])
    nominal = frozenset(i for i, (_, kind) in enumerate(kinds) if kind.startswith("{"))
    table = _from_frame(source, frame)
    return replace(table, rows=pd.Index(list(rows)), nominal=nominal, label=len(kinds) - 1)


def _arff_cells(line: str) -> list[str]:
    return [_unquoted(cell) for cell in re.findall(rf"\s*({_ARFF_CELL}[^,]*?)\s*,", line + ",")]


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if cell.startswith(("'", '"')) else cell
