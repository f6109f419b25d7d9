"""Which of a table's columns are inputs, and which are targets."""

import math
import re
from collections.abc import Sequence

import numpy as np

from thermojax.data.columns import listed, used
from thermojax.data.schema import MNIST_SHAPE, Schema, Unlabelled, Wishes
from thermojax.data.tables import numerals
from thermojax.data.tables.contents import kind_of
from thermojax.data.tables.layout import LABEL_NAMES
from thermojax.data.tables.table import Table, fold

_ROW_NAMES = re.compile(r"(?i:|id|index|idx|row[ ._]?(names?|id)?|unnamed: .*|\.\.\.\d+|#)")
_IDENTIFIERS = re.compile(r"(?i:.*[ ._]id|id[ ._].*)|.*[a-z](Id|ID)")
_QUANTITIES = re.compile(
    r"(?i:t|(.*[ _])?(time|year|month|week|day|hour|age|step|dose)s?([ _].*)?)"
)


def source_names(like: Schema | None) -> Sequence[str]:
    """The headers of the columns that a computer takes, if it knows them."""
    if not (like and like.input_names):
        return ()
    return [column.name for column in used(like.columns)] or like.input_names


def assign(table: Table, wishes: Wishes) -> tuple[list[int], list[int]]:
    """The columns that may be inputs, and the target columns."""
    like, regression = wishes.like, wishes.regression
    ignored, kept, targets = (
        [column_at(table, name) for name in names]
        for names in (wishes.ignore, wishes.keep, wishes.labels)
    )
    if like and not targets:
        targets = _all_named(table, like.target_names or ())
    free = [i for i in range(len(table.columns)) if i not in ignored and i not in targets]

    if (names := source_names(like)) and table.names:
        if not (inputs := _all_named(table, names)):
            missing = listed([name for name in names if _named(table, name) is None])
            raise ValueError(f"{table.source} lacks the computer's input columns {missing}")
        if wishes.labelled and not targets:
            targets = [_guess_target(table, sorted({*free} - {*inputs}), regression)]
        return inputs, targets
    if like:
        return _by_position(table, free, targets, like, wishes.labelled)

    counters = [i for i in free if i not in kept and _numbers_rows(table, i, regression)]
    if len(free) - len(counters) <= (wishes.labelled and not targets):
        counters = []  # without them no input would be left
    free = _without_counters(table, free, counters)
    if wishes.labelled and not targets:
        if (
            len(free) == math.prod(MNIST_SHAPE)
            and not {*map(fold, table.names or ())} & {*LABEL_NAMES}
            and not regression
            and all(
                kind_of(table, i) == "number" and not _looks_coded(table, i, True)
                for i in (free[0], free[-1])
            )
        ):
            raise Unlabelled(
                f"{table.source} has 784 pixels a row, and no label: name one with --label"
            )
        targets = [_guess_target(table, free, regression)]
    inputs = [i for i in free if i not in targets]
    if table.names and len(set(table.names)) < len(table.names):
        for i in inputs:
            _named(table, table.names[i])  # refuses a repeated name
    return inputs, targets


def _by_position(
    table: Table, free: list[int], targets: list[int], like: Schema, labelled: bool
) -> tuple[list[int], list[int]]:
    """A computer's columns, when names cannot tell which those are."""
    regression, places = like.class_names is None, like.target_columns or ()
    wanted = len(used(like.columns)) or like.inputs
    answers = 0 if targets else len(places) or 1
    labels_last = table.sample(free[-1]) if free and not labelled else ()
    if like.columns and len(like.columns) > wanted:  # training left columns out: are they here?
        ends_in_label = bool(labels_last) and {*labels_last} <= {*(like.class_names or ())}
        bare = len(free) == wanted + answers and (labelled or ends_in_label)
        if len(free) - len(like.columns) in (0, answers) and not bare:
            free = _as_in_training(free, like, len(free) > len(like.columns))
    if len(free) > wanted + answers * labelled:
        free = _without_counters(
            table, free, [i for i in free[:1] if _numbers_rows(table, i, regression)]
        )
    if len(free) - wanted not in (0, answers):
        raise ValueError(
            f"the computer has {wanted} inputs, but {table.source} has {len(free)} columns"
        )
    if len(free) > wanted:
        texts = sum(kind_of(table, i) in ("category", "remark") for i in free[: 100 * bool(places)])
        telling = (
            table.names
            or like.image_shape
            or (texts and all(c.is_plain for c in like.columns or ()))
        )
        targets = (
            [free[i] for i in places]
            if places and not telling
            else [_guess_target(table, free, regression, like)]
        )
    elif labelled and not targets:
        raise ValueError(f"{table.source} has only the {wanted} input columns: no labels")
    return [i for i in free if i not in targets], targets


def _as_in_training(free: list[int], like: Schema, with_targets: bool) -> list[int]:
    """The columns less those that stand where training's unused ones stood."""
    in_use = [column.kind != "unused" for column in like.columns or ()]
    for place in sorted(like.target_columns or (len(in_use),)) if with_targets else ():
        before = np.flatnonzero(in_use)  # a target goes right after the used column before it
        in_use.insert(before[min(place, len(before)) - 1] + 1 if place else before[0], True)
    return [i for i, wanted in zip(free, in_use, strict=True) if wanted]


def _all_named(table: Table, names: Sequence[str]) -> list[int]:
    """The column of each name, or none if one is absent."""
    found = [i for name in names if (i := _named(table, name)) is not None]
    return found if len(found) == len(names) else []


def _named(table: Table, name: str) -> int | None:
    alike = table.places.get(fold(name), [])
    found = [i for i in alike if table.names and table.names[i] == name] or alike
    if len(found) > 1:
        raise ValueError(f"{table.source}: {' and '.join(map(table.title, found))} share a name")
    return found[0] if found else None


def column_at(table: Table, name: str) -> int:
    """A column by its name, or by its position from 1 (from the end if negative)."""
    width = len(table.columns)
    if (found := _named(table, name)) is not None:
        return found
    position = {"first": "1", "last": "-1"}.get(name, name)
    if position.removeprefix("-").isdecimal() and 1 <= abs(int(position)) <= width:
        return int(position) - 1 if int(position) > 0 else width + int(position)
    names = f"one of {listed(table.names)}, or " if table.names else ""
    raise ValueError(
        f"{table.source} has no column {name!r}: give {names}a number from 1 to {width}"
    )


def _whole_numbers(table: Table, column: int) -> np.ndarray | None:
    """The column without its gaps, if all the rest are whole numbers."""
    if (values := table.floats(column)) is None:
        cells, codes = table.cells(column)
        if not all(numerals.is_gap(c) or numerals.parse(c, ".") is not None for c in cells):
            return None
        values = np.array([numerals.parse(cell, ".") for cell in cells], float)[codes]
    if np.any(values[:100] != np.floor(values[:100]), where=~np.isnan(values[:100])):
        return None
    values = values[np.isfinite(values)]
    return values if len(values) and np.all(values == np.floor(values)) else None


def _numbers_rows(table: Table, column: int, regression: bool) -> bool:
    """Whether a column is a row number or an ID, which in a sorted file would leak the label."""
    name, series = table.names[column] if table.names else None, table.columns[column]
    if name is not None and _ROW_NAMES.fullmatch(name) and series.is_unique:
        return True
    values = _whole_numbers(table, column)
    if values is None or len(values) < max(8, 0.9 * len(series)):
        return False
    if name and (_ROW_NAMES.fullmatch(name) or _IDENTIFIERS.fullmatch(name)):
        return len(np.unique(values)) > 0.9 * len(values)
    span = values.max() - values.min() + 1
    if name and (_QUANTITIES.fullmatch(name) or (regression and name == "x")):
        return False
    if span == len(values):  # every number once, in order or shuffled
        return bool(len(np.unique(values)) == span and (values.min() in (0, 1) or not regression))
    thinned = column == 0 and len(values) >= 20 and span <= 5 * len(values) and not regression
    return bool(thinned and values.min() < 20 and len(np.unique(values)) == len(values))


def _without_counters(table: Table, free: list[int], counters: list[int]) -> list[int]:
    for i in counters:
        table.warn(i, "numbers the rows and is left out (--keep makes it an input)")
    nameless = [i for i in free if not (table.names and table.names[i])]
    blank = [i for i in nameless if table.columns[i].dtype != float and table.cells(i)[0] == [""]]
    return sorted({*free} - {*counters, *blank})


def _guess_target(
    table: Table, free: list[int], regression: bool, like: Schema | None = None
) -> int:
    """The one column that is named like a label, or is text, or is an end column of class codes."""
    if not free:
        raise ValueError(f"{table.source} has no label column")
    ends = sorted({free[0], free[-1]})
    wordy = ("category", "remark", "text") if like else ("category",)
    named = [i for i in free if table.names and fold(table.names[i]) in LABEL_NAMES]
    clues = (
        lambda: [i for i in named if not regression or kind_of(table, i) == "number"],
        lambda: free[-1:] if regression or len(free) == 1 or table.label == free[-1] else [],
        lambda: [i for i in free if kind_of(table, i) in wordy],
        lambda: [i for i in free[-1:] if table.names and fold(table.names[i]) == "y"],
        lambda: [i for i in ends if _looks_coded(table, i, varied=True)],
        lambda: [i for i in ends if _looks_coded(table, i, varied=False)],
        lambda: [
            i
            for i in free[-1:]
            if kind_of(table, i) == "remark"
            or (len(table.rows) < 10 and kind_of(table, i) == "text")
        ],
    )
    found = next((columns for clue in clues if (columns := clue())), [])
    if len(found) == 1:
        return found[0]
    doubt = (
        f"{' or '.join(map(table.title, found[:4]))} could be it" if found else "none holds classes"
    )
    raise ValueError(
        f"{table.source}: cannot tell which column is the label ({doubt}). Name it with --label, "
        "and add --regression to predict a number"
    )


def _looks_coded(table: Table, column: int, varied: bool) -> bool:
    """Whether a column looks like class codes: a few whole numbers that are close together."""
    if (values := _whole_numbers(table, column)) is None:
        return False
    codes = np.unique(values)
    few = varied < len(codes) <= min(100, max(10, len(table.rows) // 2))
    return bool(few and codes[-1] - codes[0] < max(10, 2 * len(codes)))
