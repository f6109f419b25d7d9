"""Examples in memory. Arrays, frames and files all become a `Dataset` through `assemble`."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thermojax.data import columns as encoding
from thermojax.data import signals
from thermojax.data.schema import MNIST_SHAPE, Schema, Wishes

MAX_CLASSES = 1000
_NO_LABEL = ("None", "nan", "<NA>", "NaT")


@dataclass(frozen=True, eq=False)
class Dataset:
    """Raw examples and their targets. Make one with `load` or `Dataset.from_arrays`.

    `len(dataset)` is the number of rows. Indexing it with an integer, a slice, or an array of
    indices or booleans gives a `Dataset` of those rows.

    Attributes:
        inputs: `(rows, inputs)`, not yet preprocessed. Pixels run from 0 to 255. Signals are
            `(rows, time, channels)`, with NaN before the start of the shorter ones.
        targets: Indices `(rows,)` into `schema.class_names`, values `(rows, outputs)` for
            regression, or None for unlabelled data.
        schema: What the inputs and targets mean.
    """

    inputs: np.ndarray
    targets: np.ndarray | None
    schema: Schema

    @classmethod
    def from_arrays(
        cls,
        inputs: Any,
        targets: ArrayLike | None = None,
        *,
        regression: bool = False,
        signal: bool | None = None,
        rate: float | None = None,
    ) -> "Dataset":
        """Make a data set from arrays or a data frame, which are checked and flattened.

        Inputs with two axes or more per row, or 784 values between 0 and 255, are images.
        Floating-point images that stay within 0 to 1 are scaled to 0 to 255. A data frame is read
        as a table is: text and gaps are encoded, and row numbers left out.

        Args:
            inputs: Rows `(rows, inputs)`, images such as `(rows, height, width)`, a pandas or
                polars frame, or recordings that are each `(time,)` or `(time, channels)`.
            targets: Labels `(rows,)`, which may be any integers or strings, or one-hot rows. For
                regression, numbers `(rows,)` or `(rows, outputs)`. By default there are none.
            regression: Whether the targets are numbers to predict. By default they are classes.
            signal: Whether the arrays are recordings. By default they are if a `rate` is given, if
                they differ in length, or if they are long and narrow, unlike pictures.
            rate: The recordings' sampling rate in Hz. By default it is unknown.

        Returns:
            A `Dataset`. Its class names are the sorted labels, as strings.

        Raises:
            ValueError: If the arrays are empty or not finite, the numbers of rows differ, a label
                is missing or fractional, or there are more than 1,000 classes.

        >>> Dataset.from_arrays([[0.5], [1.5], [2.5]], [10, 2, 10]).schema.class_names
        ('2', '10')
        """
        if is_frame(inputs):
            if signal or rate is not None:
                raise ValueError("a frame is a table, so takes no signal or rate: give arrays")
            return from_table(inputs, Wishes(regression=regression, labelled=False), targets)
        return assemble(inputs, targets, regression, signal=signal, rate=rate)

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: int | slice | np.ndarray) -> "Dataset":
        rows = np.array([rows]) if isinstance(rows, int | np.integer) else rows
        targets = None if self.targets is None else self.targets[rows]
        return Dataset(self.inputs[rows], targets, self.schema)

    @property
    def answers(self) -> np.ndarray:
        """The `targets`, for code that cannot do without them.

        Raises:
            ValueError: If the data are unlabelled.
        """
        if self.targets is None:
            raise ValueError("the data have no labels or targets")
        return self.targets

    def split(
        self, fraction: float, seed: int = 0, *, refit: bool = True
    ) -> tuple["Dataset", "Dataset"]:
        """Hold out a random share of the rows, stratified by class.

        Every class keeps at least one row among those that are not held out.

        Args:
            fraction: The share of each class to hold out, from 0 to below 1. For regression or
                unlabelled data, the share of all rows.
            seed: The seed of the random choice. By default 0.
            refit: Whether a table's categories and medians are found again from the remaining rows
                alone, as by default, so that nothing leaks from the held-out ones.

        Returns:
            rest: The remaining rows, in their original order.
            held_out: The held-out rows, in their original order.

        Raises:
            ValueError: If the fraction is out of range.
        """
        if not 0 <= fraction < 1:
            raise ValueError(f"the fraction to hold out must be from 0 to below 1, not {fraction}")
        groups = self.answers if self.schema.class_names else np.zeros(len(self))
        rng, held = np.random.default_rng(seed), np.zeros(len(self), bool)
        for group in np.unique(groups):
            members = rng.permutation(np.flatnonzero(groups == group))
            held[members[: min(round(fraction * len(members)), len(members) - 1)]] = True
        whole = self
        if refit and self.schema.columns and held.any() and not self.schema.image_shape:
            columns, inputs = encoding.refit(self.schema.columns, self.inputs, ~held)
            names = self.schema.input_names and encoding.input_names(columns)
            schema = replace(
                self.schema, inputs=inputs.shape[1], input_names=names, columns=columns
            )
            whole = Dataset(inputs, self.targets, schema)
        return whole[~held], whole[held]


def from_table(source: Any, wishes: Wishes, targets: ArrayLike | None = None) -> Dataset:
    """A table's file or a frame, with the labels in it or else with these `targets`."""
    from thermojax.data.tables.reading import read_table  # and with it pandas

    inputs, answers, plain, meanings = read_table(source, wishes)
    given = targets if answers is None else answers
    dataset = assemble(inputs, given, wishes.regression, wishes.like, pixels=plain, signal=False)
    return replace(dataset, schema=replace(dataset.schema, **meanings))


def assemble(
    inputs: Any,
    targets: ArrayLike | None,
    regression: bool,
    like: Schema | None = None,
    *,
    training: np.ndarray | None = None,
    pixels: bool = True,
    fractions: bool = True,
    signal: bool | None = None,
    rate: float | None = None,
) -> Dataset:
    """`Dataset.from_arrays`, with pixels scaled as `like`'s are, or the `training` inputs.

    `pixels` and `fractions` say whether rows may be taken for pictures, and for ones from 0 to 1.
    """
    if rate is not None and not 0 < rate < math.inf:
        raise ValueError(f"the rate must be a positive number of samples a second, not {rate}")
    if signal is None:
        signal = like.signal if like else bool(rate) or signals.is_ragged(inputs)
        signal = signal or (not like and signals.looks_like_signals(np.asarray(inputs)))
    if signal:
        rows = signals.stacked(
            list(inputs if isinstance(inputs, list | tuple) else np.asarray(inputs))
        )
        rate = rate or (like.rate if like else None)
        schema = Schema(rows.shape[2], signal=True, rate=rate)
    else:
        rows, schema = _flattened(inputs, like, training, pixels, fractions)
    if targets is None:
        return Dataset(rows, None, schema)
    if np.shape(targets)[:1] != (len(rows),):
        raise ValueError(f"{len(rows)} rows of inputs have targets {np.shape(targets)}")
    if regression:
        return Dataset(rows, _numbers(targets, "targets").reshape(len(rows), -1), schema)
    indices, names = _classes(np.asarray(targets))
    lone = np.sum(np.bincount(indices) == 1)
    if not like and np.asarray(targets).dtype.kind in "iuf" and 4 * lone > len(names) > 10:
        warnings.warn(
            f"the labels are numbers that make {len(names):,} classes, {lone:,} of them with one "
            "row. If they are amounts, ask for regression (--regression)",
            stacklevel=3,
        )
    return Dataset(rows, indices, replace(schema, class_names=names))


def _flattened(
    inputs: ArrayLike,
    like: Schema | None,
    training: np.ndarray | None,
    pixels: bool,
    fractions: bool,
) -> tuple[np.ndarray, Schema]:
    array = _numbers(inputs, "inputs")
    rows, shape = array.reshape(len(array), -1), tuple(side for side in array.shape[1:] if side > 1)
    model = rows if training is None else training
    if pixels and shape == (math.prod(MNIST_SHAPE),) and model.min() >= 0 and model.max() <= 255:
        shape = MNIST_SHAPE
    schema = Schema(rows.shape[1])
    if len(shape) > 1:
        low, high = float(model.min()), float(model.max())
        slack = 0.05 if like is None else 1.0  # resampling overshoots a little
        fractions &= model.dtype.kind in "fb" and low >= -slack and high <= 1 + slack
        if like and (like.own_scale or (like.columns and not like.image_shape)):
            fractions = False
        rows = rows * np.float32(255) if fractions else rows
        framing = "digit" if shape == MNIST_SHAPE and _framed_as_digits(rows) else "resize"
        own_scale = not fractions and model.dtype.kind == "f" and high < 32
        schema = replace(schema, image_shape=shape, framing=framing, own_scale=own_scale)
    return rows, schema


def _framed_as_digits(rows: np.ndarray) -> bool:
    """Whether the ink of nearly every image spans 20 pixels, as MNIST's does."""
    ink = rows[:: len(rows) // 200 + 1].reshape(-1, *MNIST_SHAPE) > 25
    spans = np.maximum(ink.any(axis=1).sum(axis=1), ink.any(axis=2).sum(axis=1))
    return bool(np.mean(np.abs(spans - 20) <= 2) > 0.8)


def is_frame(source: object) -> bool:
    """Whether this is a pandas or polars data frame, told without importing either."""
    return any(
        kind.__name__ in ("DataFrame", "LazyFrame")
        and kind.__module__.startswith(("pandas", "polars"))
        for kind in type(source).__mro__
    )


def check_dataset(dataset: object) -> None:
    if not isinstance(dataset, Dataset):
        raise TypeError(
            f"expected a Dataset, not a {type(dataset).__name__}: "
            "make one with thermojax.data.load or Dataset.from_arrays(inputs, targets)"
        )


def _numbers(values: ArrayLike, what: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{what} must be real numbers, not {array.dtype}")
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{what} have no rows or no columns: shape {array.shape}")
    check_finite(array.reshape(len(array), -1), what)
    return array


def check_finite(rows: np.ndarray, what: str) -> None:
    if rows.dtype.kind == "f" and not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        value = "NaN" if np.isnan(rows[row, column]) else "an infinite value"
        raise ValueError(f"{what} hold {value} in row {row + 1}, column {column + 1}")


def _classes(labels: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    labels = labels.reshape(len(labels), -1)
    if labels.shape[1] > 1:
        if not (np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all()):
            raise ValueError("several target columns are either one-hot or a job for regression")
        return labels.argmax(axis=1).astype(np.int32), tuple(map(str, range(labels.shape[1])))
    check_finite(labels, "labels")
    if labels.dtype.kind == "f":
        if len(broken := np.flatnonzero(labels != np.round(labels))):
            raise ValueError(
                f"label {labels[broken[0], 0]} in row {broken[0] + 1} is not a whole number: "
                "to predict numbers, ask for regression (--regression)"
            )
        labels = labels.astype(np.int64)
    if labels.dtype.kind == "O" and (
        gaps := [str(x) in _NO_LABEL and not isinstance(x, str) for x in labels.ravel()]
    ).count(True):
        raise ValueError(f"the label in row {gaps.index(True) + 1} is missing")
    if labels.dtype.kind in "OS":
        labels = np.array([x.decode() if isinstance(x, bytes) else str(x) for x in labels.ravel()])
    names, indices = np.unique(labels.ravel(), return_inverse=True)
    if len(names) > MAX_CLASSES:
        raise ValueError(
            f"{len(names):,} different labels exceed the limit of {MAX_CLASSES:,} classes: "
            "to predict numbers, ask for regression (--regression)"
        )
    return indices.astype(np.int32), tuple(str(name) for name in names)
