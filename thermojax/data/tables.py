"""From a table's columns to inputs and targets."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from thermojax.data import numerals, roles
from thermojax.data.dataset import Dataset, Schema
from thermojax.data.layout import Table, arrange, fold
from thermojax.data.text import read_rows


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
    lone_name = like.input_names[0] if like and like.inputs == 1 and like.input_names else None
    table = arrange(path, read_rows(path, encoding, lone_name), header, known)
    inputs, targets = roles.assign(table, labels, ignore, regression, like, labelled)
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
    named = any(re.fullmatch(r"0\d+|true|false", cell, re.I) for cell in distinct)  # as "007" is
    if not named and all(numerals.is_number(cell) or numerals.is_gap(cell) for cell in distinct):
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
