"""From a table's columns to inputs and targets."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from thermojax.data import numerals
from thermojax.data.dataset import Dataset, Schema
from thermojax.data.layout import LABEL_NAMES, Table, arrange, fold
from thermojax.data.text import Row, read_rows

_ROW_NAMES = ("", "id", "index", "unnamed: 0")


def read_table(
    path: Path,
    *,
    labels: Sequence[str],
    ignore: Sequence[str],
    regression: bool,
    like: Schema | None,
    labelled: bool,
    header: bool | None,
    encoding: str | None,
    decimal: str | None,
) -> Dataset:
    """See `thermojax.data.load` for the arguments."""
    known = [*labels, *(like.target_names or () if like else ())]
    rows = read_rows(path, encoding)
    if like and like.inputs == 1 and rows and tuple(rows[0].cells) == like.input_names:
        rows = [Row(number, [",".join(cells)]) for number, cells in rows]  # a comma is a decimal
    table = arrange(path, rows, header, known)
    ignored = {_column(table, name) for name in ignore}
    targets = [_column(table, name) for name in labels]
    inputs, targets = _roles(table, ignored, targets, regression, like, labelled)
    if not inputs:
        raise ValueError(f"{path} has no input columns")
    if len(targets) > 1 and not regression:
        raise ValueError("several target columns need regression (--regression)")

    point = decimal or _decimal_mark(table, inputs + targets * (regression and labelled))
    values = np.column_stack([_numbers(table, i, point) for i in inputs])
    answers = None
    if labelled and regression:
        answers = np.column_stack([_numbers(table, i, point) for i in targets])
    elif labelled:
        answers = _labels(table, targets[0], decimal or _decimal_mark(table, targets))
    dataset = Dataset.from_arrays(values, answers, regression=regression)
    used = sorted(inputs + targets)
    schema = replace(dataset.schema, target_columns=tuple(map(used.index, targets)) or None)
    if table.names:
        input_names, target_names = (tuple(table.names[i] for i in c) for c in (inputs, targets))
        schema = replace(schema, input_names=input_names, target_names=target_names or None)
    return replace(dataset, schema=schema)


def _named(table: Table, name: str) -> int | None:
    names = table.names or []
    found = [i for i, n in enumerate(names) if n == name]
    found = found or [i for i, n in enumerate(names) if fold(n) == fold(name)]
    if len(found) > 1:
        raise ValueError(f"{table.path}: {' and '.join(map(table.title, found))} share a name")
    return found[0] if found else None


def _column(table: Table, name: str) -> int:
    """A column by its name, or by its position from 1 (from the end if negative)."""
    width = len(table.columns)
    if (found := _named(table, name)) is not None:
        return found
    position = {"first": "1", "last": "-1"}.get(name, name)
    if position.removeprefix("-").isdecimal() and 1 <= abs(int(position)) <= width:
        return int(position) - 1 if int(position) > 0 else width + int(position)
    names = f"one of {_listed(table.names)}, or " if table.names else ""
    raise ValueError(f"{table.path} has no column {name!r}: give {names}a number from 1 to {width}")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)


def _roles(
    table: Table,
    ignored: set[int],
    targets: list[int],
    regression: bool,
    like: Schema | None,
    labelled: bool,
) -> tuple[list[int], list[int]]:
    """The input columns and the target columns."""
    if like and not targets and like.target_names:
        found = [_named(table, name) for name in like.target_names]
        targets = [i for i in found if i is not None] if None not in found else []
    free = [i for i in range(len(table.columns)) if i not in ignored and i not in targets]

    if like and like.input_names and table.names:
        found = [_named(table, name) for name in like.input_names]
        if missing := [n for n, i in zip(like.input_names, found, strict=True) if i is None]:
            raise ValueError(f"{table.path} lacks the computer's input columns {_listed(missing)}")
        inputs = [i for i in found if i is not None]
        if labelled and not targets:
            targets = [_guess_target(table, [i for i in free if i not in inputs], regression)]
        return inputs, targets

    free = [i for i in free if not _only_numbers_rows(table, i)]
    if like and not targets:
        spare, places = len(free) - like.inputs, like.target_columns or ()
        if spare == 0 and labelled:
            raise ValueError(f"{table.path} has only the {like.inputs} input columns: no labels")
        if spare not in (0, len(places) or 1):
            raise ValueError(
                f"the computer has {like.inputs} inputs, but {table.path} has {len(free)} columns"
            )
        if spare and places and not table.names and not any(map(table.is_text, free)):
            targets = [free[i] for i in places] if not like.image_shape else []
        labelled = spare > 0
    if labelled and not targets:
        targets = [_guess_target(table, free, regression)]
    inputs = [i for i in free if i not in targets and (like or not _is_remark(table, i))]
    if table.names and len(set(table.names)) < len(table.names):
        for i in inputs:
            _named(table, table.names[i])  # refuses a repeated name
    return inputs, targets


def _only_numbers_rows(table: Table, column: int) -> bool:
    """Whether a column is blank or a row number. In a sorted file that gives away the class."""
    name, cells = table.names[column] if table.names else None, table.columns[column]
    if not name and not any(cells):
        return True
    if name is None or fold(name) not in _ROW_NAMES or len(set(cells)) < len(cells):
        return False
    warnings.warn(
        f"{table.path}: {table.title(column)} names the rows and is left out", stacklevel=2
    )
    return True


def _is_remark(table: Table, column: int) -> bool:
    """Whether a column is the same text in every row, which tells nothing."""
    if found := table.is_text(column) and len(set(table.columns[column])) == 1:
        message = f"{table.path}: {table.title(column)} is the same in every row and is left out"
        warnings.warn(message, stacklevel=2)
    return found


def _guess_target(table: Table, free: list[int], regression: bool) -> int:
    """The one column that is named like a label, or is text, or is an end column of class codes."""
    if not free:
        raise ValueError(f"{table.path} has no label column")
    ends = sorted({free[0], free[-1]})
    clues = (
        lambda: [i for i in free if table.names and fold(table.names[i]) in LABEL_NAMES],
        lambda: free[-1:] if regression or len(free) == 1 else [],
        lambda: [i for i in free if table.is_text(i)],
        lambda: [i for i in free[-1:] if table.names and fold(table.names[i]) == "y"],
        lambda: [i for i in ends if _looks_coded(table.columns[i], varied=True)],
        lambda: [i for i in ends if _looks_coded(table.columns[i], varied=False)],
    )
    found = next((columns for clue in clues if (columns := clue())), [])
    if len(found) == 1:
        return found[0]
    doubt = (
        f"{' or '.join(map(table.title, found[:4]))} could be it" if found else "none holds classes"
    )
    raise ValueError(
        f"{table.path}: cannot tell which column is the label ({doubt}). Name it with --label, "
        "and add --regression to predict a number"
    )


def _looks_coded(cells: tuple[str, ...], varied: bool) -> bool:
    """Whole numbers, few of them, and close together."""
    values = {numerals.parse(cell, ".") for cell in set(cells) if not numerals.is_gap(cell)}
    codes = [value for value in values if value is not None and value.is_integer()]
    few = varied < len(codes) == len(values) <= min(100, max(10, len(cells) // 2))
    return few and max(codes) - min(codes) < max(10, 2 * len(codes))


def _decimal_mark(table: Table, columns: list[int]) -> str:
    """The mark that the first unambiguous number uses."""
    doubtful = None
    for column in columns:
        for cell in dict.fromkeys(table.columns[column]):
            mark = numerals.decimal_mark(cell) if "," in cell or "." in cell else None
            if mark in (".", ","):
                return mark
            if mark and "," in cell:
                doubtful = doubtful or (column, cell)
    if doubtful:
        problem = f"the comma in {doubtful[1]!r} may mark decimals or thousands: give --decimal"
        raise table.error(*doubtful, problem)
    return "."


def _numbers(table: Table, column: int, point: str) -> np.ndarray:
    cells = table.columns[column]
    values = {cell: numerals.parse(cell, point) for cell in dict.fromkeys(cells)}
    for cell, value in values.items():
        if value is not None and math.isfinite(value):
            continue
        if not cell:
            problem = "the cell is empty"
        elif value is not None or numerals.is_gap(cell):
            problem = f"{cell!r} is missing, NaN or infinite"
        elif numerals.is_number(cell):
            problem = f"{cell!r} does not use {point!r} for decimals as the rest of the file does"
        else:
            problem = f"{cell!r} is not a number"
            if table.is_text(column):
                problem += " (--ignore leaves a column out)"
            elif cell == cells[0] and not table.names:
                problem += " (if this row is the header, give --header)"
        raise table.error(column, cell, problem)
    return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))


def _labels(table: Table, column: int, point: str) -> np.ndarray:
    cells = table.columns[column]
    distinct = list(dict.fromkeys(cells))
    codes = any(
        re.fullmatch(r"0\d+|true|false", cell, re.I) for cell in distinct
    )  # "007" is a name
    if not codes and all(numerals.is_number(cell) or numerals.is_gap(cell) for cell in distinct):
        numbers = _numbers(table, column, point)
        if len(broken := np.flatnonzero(numbers != np.round(numbers))):
            cell = cells[broken[0]]
            raise table.error(
                column, cell, f"{cell!r} is no class: to predict numbers, give --regression"
            )
        return numbers
    spellings: dict[str, str] = {}
    for cell in distinct:
        if cell.lower() in ("", "nan", "n/a", "#n/a", "?") or cell == "NA":
            raise table.error(column, cell, "the label is missing")
        other = spellings.setdefault(fold(cell).rstrip("."), cell)
        if other != cell and len(cell) > 1:  # "a" and "A" may well be two classes
            raise table.error(column, cell, f"the label {cell!r} is elsewhere spelled {other!r}")
    return np.array(cells)
