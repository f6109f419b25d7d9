"""Which of a table's columns are inputs, and which are targets."""

import warnings
from collections.abc import Sequence

from thermojax.data import numerals
from thermojax.data.dataset import Schema
from thermojax.data.layout import LABEL_NAMES, Table, fold

_ROW_NAMES = ("", "id", "index", "unnamed: 0")


def assign(
    table: Table,
    labels: Sequence[str],
    ignore: Sequence[str],
    regression: bool,
    like: Schema | None,
    labelled: bool,
) -> tuple[list[int], list[int]]:
    """The input columns and the target columns. See `thermojax.data.load` for the arguments."""
    ignored = [_column(table, name) for name in ignore]
    targets = [_column(table, name) for name in labels]
    if like and not targets:
        targets = _all_named(table, like.target_names or ())
    free = [i for i in range(len(table.columns)) if i not in ignored and i not in targets]

    if like and like.input_names and table.names:
        inputs = _inputs_by_name(table, like.input_names)
        if labelled and not targets:
            targets = [_guess_target(table, [i for i in free if i not in inputs], regression)]
        return inputs, targets

    free = [i for i in free if not _only_numbers_rows(table, i)]
    if like and not targets:
        targets = _spare_columns(table, free, like, regression, labelled)
    elif labelled and not targets:
        targets = [_guess_target(table, free, regression)]
    inputs = [i for i in free if i not in targets and (like or not _is_remark(table, i))]
    if table.names and len(set(table.names)) < len(table.names):
        for i in inputs:
            _named(table, table.names[i])  # refuses a repeated name
    return inputs, targets


def _inputs_by_name(table: Table, names: Sequence[str]) -> list[int]:
    if not (inputs := _all_named(table, names)):
        missing = [name for name in names if _named(table, name) is None]
        raise ValueError(f"{table.path} lacks the computer's input columns {_listed(missing)}")
    return inputs


def _spare_columns(
    table: Table, free: list[int], like: Schema, regression: bool, labelled: bool
) -> list[int]:
    """The columns beyond a computer's inputs, when names cannot tell which those are."""
    spare, places = len(free) - like.inputs, like.target_columns or ()
    if spare not in (0, len(places) or 1):
        raise ValueError(
            f"the computer has {like.inputs} inputs, but {table.path} has {len(free)} columns"
        )
    if not spare:
        if labelled:
            raise ValueError(f"{table.path} has only the {like.inputs} input columns: no labels")
        return []
    if places and not (table.names or like.image_shape or any(map(table.is_text, free))):
        return [free[i] for i in places]  # nothing but where they stood in training
    return [_guess_target(table, free, regression)]


def _all_named(table: Table, names: Sequence[str]) -> list[int]:
    """The column of each name, or none if one is absent."""
    found = [i for name in names if (i := _named(table, name)) is not None]
    return found if len(found) == len(names) else []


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
