"""Examples in memory, and what their columns mean."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

MAX_CLASSES = 1000
MNIST_SHAPE = (28, 28)


@dataclass(frozen=True)
class Schema:
    """What inputs and outputs mean. A computer keeps it, to read later files as it read its first.

    Attributes:
        inputs: The number of inputs.
        class_names: The label of each output, or None for regression or unlabelled data.
        image_shape: The shape of one example, if the inputs are pixels.
        input_names: The input columns' headers, if they had any.
        target_names: The target columns' headers, if they had any.
        target_columns: Where the targets stood in a table, from 0.
    """

    inputs: int
    class_names: tuple[str, ...] | None = None
    image_shape: tuple[int, ...] | None = None
    input_names: tuple[str, ...] | None = None
    target_names: tuple[str, ...] | None = None
    target_columns: tuple[int, ...] | None = None
    columns: tuple | None = None
    framing: str | None = None


@dataclass(frozen=True, eq=False)
class Dataset:
    """Raw examples. Make one with `load` or `Dataset.from_arrays`.

    Attributes:
        inputs: `(rows, inputs)`. Pixels run from 0 to 255.
        targets: Indices `(rows,)` into `schema.class_names`, values `(rows, outputs)`, or None.
        schema: What the columns mean.
    """

    inputs: np.ndarray
    targets: np.ndarray | None
    schema: Schema

    @classmethod
    def from_arrays(
        cls, inputs: ArrayLike, targets: ArrayLike | None = None, *, regression: bool = False
    ) -> "Dataset":
        """Check and flatten arrays. Labels may be any integers or strings, or one-hot rows.

        Inputs with two axes or more per row, or 784 values between 0 and 255, are images.
        Floating-point images that stay within 0 to 1 are scaled to 0 to 255.

        >>> Dataset.from_arrays([[0.5], [1.5], [2.5]], [10, 2, 10]).schema.class_names
        ('2', '10')
        """
        array = _numbers(inputs, "inputs")
        rows = array.reshape(len(array), -1)
        shape = tuple(side for side in array.shape[1:] if side > 1)
        if shape == (math.prod(MNIST_SHAPE),) and rows.min() >= 0 and rows.max() <= 255:
            shape = MNIST_SHAPE
        if len(shape) > 1 and rows.dtype.kind in "fb" and rows.min() >= 0 and rows.max() <= 1:
            rows = rows * np.float32(255)
        schema = Schema(rows.shape[1], image_shape=shape if len(shape) > 1 else None)
        if targets is None:
            return cls(rows, None, schema)
        if np.shape(targets)[:1] != (len(rows),):
            raise ValueError(f"{len(rows)} rows of inputs have targets {np.shape(targets)}")
        if regression:
            return cls(rows, _numbers(targets, "targets").reshape(len(rows), -1), schema)
        indices, names = _classes(np.asarray(targets))
        return cls(rows, indices, replace(schema, class_names=names))

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, rows: int | slice | np.ndarray) -> "Dataset":
        rows = np.array([rows]) if isinstance(rows, int | np.integer) else rows
        targets = None if self.targets is None else self.targets[rows]
        return Dataset(self.inputs[rows], targets, self.schema)

    @property
    def answers(self) -> np.ndarray:
        """`targets`, for work that cannot do without them."""
        if self.targets is None:
            raise ValueError("the data have no labels or targets")
        return self.targets

    def split(self, fraction: float, seed: int = 0) -> tuple["Dataset", "Dataset"]:
        """The rest, and a random `fraction` of each class. No class leaves the rest entirely."""
        if not 0 <= fraction < 1:
            raise ValueError(f"the fraction to hold out must be from 0 to below 1, not {fraction}")
        groups = self.answers if self.schema.class_names else np.zeros(len(self))
        rng, held = np.random.default_rng(seed), np.zeros(len(self), bool)
        for group in np.unique(groups):
            members = rng.permutation(np.flatnonzero(groups == group))
            held[members[: min(round(fraction * len(members)), len(members) - 1)]] = True
        return self[~held], self[held]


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
    if labels.dtype.kind in "OS":
        labels = np.array([x.decode() if isinstance(x, bytes) else str(x) for x in labels.ravel()])
    names, indices = np.unique(labels.ravel(), return_inverse=True)
    if len(names) > MAX_CLASSES:
        raise ValueError(
            f"{len(names):,} different labels exceed the limit of {MAX_CLASSES:,} classes: "
            "to predict numbers, ask for regression (--regression)"
        )
    return indices.astype(np.int32), tuple(str(name) for name in names)
