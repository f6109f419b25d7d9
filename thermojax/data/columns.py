"""How one column of a table becomes inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from thermojax.files import Json

Values = Float[np.ndarray, " rows"]  # numbers, days since 1970, or indices of categories
UNKNOWN = -1  # the index of a category that was not learned. A gap is NaN.
_CYCLES = {"date": {"year": 365.2425, "week": 7.0}}
_CYCLES["time"] = _CYCLES["date"] | {"day": 1.0}
_KINDS = ("number", "category", "date", "time", "unused")


@dataclass(frozen=True)
class Column:
    """What a column was found to hold in the training rows.

    Attributes:
        name: Its header, or "column N".
        kind: A `"number"` is one input, and a `"category"` one for each of its `categories`. A
            `"date"` is its day number, and the sine and cosine of its place in the year and in
            the week. A `"time"` adds those of its place in the day. `"unused"` is no input.
        categories: Those that have an input.
        fill: What stands in for a missing number or date: the median.
        gaps: Whether one more input says that the value is missing.
        day_first: Whether 01/02/2026 is in February.
    """

    name: str
    kind: str = "number"
    categories: tuple[str, ...] = ()
    fill: float = 0.0
    gaps: bool = False
    day_first: bool = False

    @classmethod
    def from_json(cls, stored: Json) -> "Column":
        """The column that `dataclasses.asdict` described."""
        column = cls(**{**stored, "categories": tuple(stored.get("categories", ()))})
        if column.kind not in _KINDS or not np.isfinite(column.fill):
            raise ValueError(f"{column.name!r} has the kind {column.kind!r} and fill {column.fill}")
        return column

    @property
    def is_plain(self) -> bool:
        """Whether its cells are its inputs, or it has none."""
        return self.kind in ("number", "unused") and not self.gaps

    @property
    def input_names(self) -> list[str]:
        """A name for each of its inputs."""
        if self.kind in ("category", "unused"):
            names = [f"{self.name}={category}" for category in self.categories]
        else:
            cycles = _CYCLES.get(self.kind, {})
            names = [self.name, *(f"{self.name} {c} {f}" for c in cycles for f in ("sin", "cos"))]
        return names + [f"{self.name} missing"] * self.gaps

    def fitted(self, values: Values) -> "Column":
        """With the fill and the gaps of these rows."""
        missing = np.isnan(values)
        known = values[~missing] if missing.any() else values
        fill = _median(known) if len(known) and self.kind != "category" else self.fill
        return replace(self, fill=fill, gaps=len(known) < len(values))

    def encode(self, values: Values) -> list[np.ndarray]:
        """Its inputs, each with a number for every row."""
        missing = np.isnan(values)
        if self.kind == "category":
            parts = [values == index for index in range(len(self.categories))]
        else:
            parts = [np.where(missing, self.fill, values) if missing.any() else values]
            for period in _CYCLES.get(self.kind, {}).values():
                angle = 2 * np.pi * (parts[0] % period) / period
                parts += [np.sin(angle), np.cos(angle)]
        return parts + [missing] * self.gaps

    def decode(self, inputs: Float[np.ndarray, "rows own"]) -> Values:
        """The values that `encode` was given."""
        values = inputs[:, 0]
        if self.kind == "category":
            hot = inputs[:, : len(self.categories)]
            values = hot @ np.arange(1.0, len(self.categories) + 1) + UNKNOWN
        return np.where(inputs[:, -1] > 0, np.nan, values) if self.gaps else values


def _median(values: Values) -> float:
    """`np.median`, which selects the two middle values several times more slowly than one."""
    half = len(values) // 2
    parted = np.partition(values, half)
    return float(parted[half] if len(values) % 2 else (parted[:half].max() + parted[half]) / 2)


def used(columns: Sequence[Column] | None) -> list[Column]:
    return [column for column in columns or () if column.kind != "unused"]


def input_names(columns: Sequence[Column] | None) -> tuple[str, ...]:
    return tuple(name for column in columns or () for name in column.input_names)


def encode(columns: Sequence[Column], values: Sequence[Values]) -> Float[np.ndarray, "rows inputs"]:
    """The inputs, from the values of the columns that are used."""
    inputs = np.empty((len(values[0]), len(input_names(columns))))
    for start in range(0, len(inputs), 2**13):  # a block at a time stays in the cache
        rows = slice(start, start + 2**13)
        pairs = zip(used(columns), values, strict=True)
        inputs[rows] = np.array([part for c, v in pairs for part in c.encode(v[rows])]).T
    return inputs


def refit(
    columns: Sequence[Column], inputs: Float[np.ndarray, "rows before"], training: np.ndarray
) -> tuple[tuple[Column, ...], Float[np.ndarray, "rows after"]]:
    """The columns as the `training` rows alone show them, and all rows encoded that way."""
    fitted, values, start = [], [], 0
    for column in columns:
        if width := len(column.input_names):
            own = column.decode(inputs[:, start : start + width])
            start += width
            if column.kind == "category":
                seen = np.intersect1d(own[training], np.arange(len(column.categories))).astype(int)
                index = np.where(np.isin(own, seen), np.searchsorted(seen, own), UNKNOWN)
                own = np.where(np.isnan(own), np.nan, index)
                column = replace(column, categories=tuple(column.categories[i] for i in seen))
            column = column.fitted(own[training])
            values.append(own)
        fitted.append(column)
    plain = all(column.is_plain for column in columns)
    return tuple(fitted), inputs if plain else encode(fitted, values)


def describe(columns: Sequence[Column]) -> list[str]:
    """A line for the plain numbers, and one for each other column."""
    plain = [column.name for column in used(columns) if column.is_plain]
    lines = [f"{listed(plain)}: numbers"] if plain else []
    for column in columns:
        if column.kind == "unused":
            lines.append(f"{column.name!r}: left out")
        elif not column.is_plain:
            what = f"categories {listed(column.categories)}" if column.categories else column.kind
            if column.gaps:
                what += ", gaps marked" + " and given the median" * (column.kind != "category")
            lines.append(f"{column.name!r}: {what} ({len(column.input_names)} inputs)")
    return lines


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:8])) + f" and {len(names) - 8} more" * (len(names) > 8)
