"""Warnings about options of `load` that have no effect on the given source."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from thermojax.data.schema import Schema


class Origin(NamedTuple):
    """What kind of source the data came from."""

    is_table: bool
    is_table_file: bool
    has_folder: bool
    has_arrays: bool
    has_splits: bool


def warn_of_idle_options(
    chosen: dict[str, Any], name: str, origin: Origin, schema: Schema, like: Schema | None
) -> None:
    """Warn of each option that was set to no effect. In `chosen`, an unset option is falsy."""
    for option, reason in _idle(chosen, origin, schema, like):
        if chosen[option]:
            warnings.warn(f"the option {option} is not used: {name} {reason}", stacklevel=3)


def _idle(
    chosen: dict[str, Any], origin: Origin, schema: Schema, like: Schema | None
) -> Iterator[tuple[str, str]]:
    for options, applies, reason in (
        (["split"], origin.has_splits, "has no splits, so is read whole"),
        (["label", "ignore", "keep"], origin.is_table, "is no table"),
        (["header", "encoding", "decimal"], origin.is_table_file, "is no table's file"),
        (["folder"], origin.has_folder, "is no named data set"),
        (["framing"], origin.has_arrays and schema.image_shape, "holds no picture to frame"),
        (["size"], like is None, "is read at the computer's size"),
        (["transpose"], origin.has_arrays and not schema.signal, "holds no arrays of images"),
        (["signal"], not schema.signal, "can only be signals"),
        (["rate"], chosen["rate"] == schema.rate, "has no rate to choose"),
    ):
        if not applies:
            yield from ((option, reason) for option in options)
    for column in (like and like.columns) or ():
        option = "keep" if column.kind == "unused" else "ignore"
        if column.name in chosen[option]:
            yield option, f"is read with the computer's columns, which settles {column.name!r}"
