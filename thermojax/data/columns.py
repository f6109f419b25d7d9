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
    """How one column of a table is encoded as inputs, as learned from the training rows.

    Attributes:
        name: Its header, or "column N".
        kind: A `"number"`, the default, is one input. A `"category"` is one-hot, with an input for
            each of its `categories`. A `"date"` is its day number since 1970, and the sine and
            cosine of its phase in the year and in the week. A `"time"` adds those of its phase in
            the day. `"unused"` is no input.
        categories: The categories that have an input. Any other is encoded as all zeros.
        fill: What stands in for a missing number or date: the training rows' median. By default 0.
        gaps: Whether one more input, 0 or 1, says that the value is missing. By default False.
        day_first: Whether dates put the day before the month, so that 01/02/2026 is in February. By
            default False.
    """

    name: str
    kind: str = "number"
    categories: tuple[str, ...] = ()
    fill: float = 0.0
    gaps: bool = False
    day_first: bool = False

    @classmethod
    def from_json(cls, stored: Json) -> "Column":
        """Rebuild a column from its stored fields.

        Args:
            stored: The dictionary that `dataclasses.asdict` gives for a column.

        Returns:
            The `Column`.

        Raises:
            ValueError: If the kind is unknown, or the fill is not finite.
        """
        column = cls(**{**stored, "categories": tuple(stored.get("categories", ()))})
        if column.kind not in _KINDS or not np.isfinite(column.fill):
            raise ValueError(f"{column.name!r} has the kind {column.kind!r} and fill {column.fill}")
        return column

    @property
    def is_plain(self) -> bool:
        """Whether it needs no encoding: it is a number with no input for gaps, or is unused."""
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
        """The column with its `fill` and `gaps` learned from these values.

        Args:
            values: `(rows,)`: numbers, days since 1970, or indices of categories. NaN is missing.

        Returns:
            A `Column` that has `gaps` if any value is missing. Unless it is a category, its `fill`
                is the median of the others.
        """
        missing = np.isnan(values)
        known = values[~missing] if missing.any() else values
        fill = _median(known) if len(known) and self.kind != "category" else self.fill
        return replace(self, fill=fill, gaps=len(known) < len(values))

    def encode(self, values: Values) -> list[np.ndarray]:
        """Turn the column's values into its inputs.

        Args:
            values: `(rows,)`: numbers, days since 1970, or indices into `categories`, with −1 for
                an unknown category. NaN is missing.

        Returns:
            An array `(rows,)` for each of its `input_names`.
        """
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
        """Recover the values that `encode` was given.

        Args:
            inputs: This column's inputs alone, `(rows, len(input_names))`.

        Returns:
            The values `(rows,)`, with −1 for an unknown category. A missing one is NaN if the
                column has `gaps`.
        """
        values = inputs[:, 0]
        if self.kind == "category":
            hot = inputs[:, : len(self.categories)]
            values = hot @ np.arange(1.0, len(self.categories) + 1) + UNKNOWN
        return np.where(inputs[:, -1] > 0, np.nan, values) if self.gaps else values


def _median(values: Values) -> float:
    """The median, by one partition. `np.median` takes several times as long for an even count."""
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
    """The columns fitted again to the `training` rows alone, and all rows encoded with them."""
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
