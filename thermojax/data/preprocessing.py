"""From raw values to the inputs that a computer is coupled to."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

_SAMPLE, _FEWEST_VALUES = 20_000, 10  # rows sampled to judge tails; distinct values to exceed
_HEAVY = 12  # the kurtosis of a heavy tail: a normal distribution has 3, and an exponential one 9
_ROWS = 128  # rows are processed in blocks of this many, whose float64 copies fit in the cache


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """Standardisation: the map from raw values to a computer's inputs u.

        u = (raw − mean) / std

    Each row is then rescaled to the Euclidean length `norm`, unless that is None. A column with a
    `knee` above zero is first transformed to asinh((raw − centre) / knee), which is linear near its
    `centre` and logarithmic far from it.

    Attributes:
        mean: A number, or one for each column, `(inputs,)`. By default 0.
        std: A positive number, or one for each column. By default 1.
        norm: The length that each row is given. By default None, for no rescaling.
        centre: The origin of each column's asinh transform, `(inputs,)`. By default None.
        knee: The scale of each column's asinh transform, `(inputs,)`, with zero for a column that
            has none. By default None, for no transform at all.

    Raises:
        ValueError: If a value is not finite, `std` or `norm` is not positive, or `centre` and
            `knee` do not both have the shape of `mean`.

    >>> Preprocessing(mean=1.0, std=2.0, norm=10.0)([7, 9]).tolist()
    [6.0, 8.0]
    """

    mean: ArrayLike = 0.0
    std: ArrayLike = 1.0
    norm: float | None = None
    centre: ArrayLike | None = field(default=None, kw_only=True)
    knee: ArrayLike | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        scales = np.append(np.asarray(self.std, float), 1.0 if self.norm is None else self.norm)
        if not (np.isfinite(self.mean).all() and np.isfinite(scales).all() and scales.min() > 0):
            raise ValueError("preprocessing needs a finite mean, and a positive std and norm")
        if self.knee is not None or self.centre is not None:
            bends = np.asarray([self.centre, self.knee], float)
            if bends.shape[1:] != np.shape(self.mean) or not np.isfinite(bends).all():
                raise ValueError("preprocessing needs a finite centre and knee for each mean")

    @classmethod
    def robust(cls, raw: ArrayLike) -> "Preprocessing":
        """Standardise each column, after an asinh transform of those with heavy tails.

        A column has heavy tails if its kurtosis is 12 or more, and it has over ten distinct values.

        Args:
            raw: The training rows, `(rows, inputs)`.

        Returns:
            A `Preprocessing`, with a `centre` and a `knee` if any column has heavy tails.
        """
        raw = np.asarray(raw)
        centre, knee = np.array(
            [_bend_for(column) for column in raw[:: len(raw) // _SAMPLE + 1].T]
        ).T
        if not knee.any():
            return cls.fit(raw)
        bent = cls(0 * centre, centre=centre, knee=knee)._bent(raw.astype(float))
        return replace(cls.fit(bent), centre=centre, knee=knee)

    def _bent(self, rows: np.ndarray) -> np.ndarray:
        if self.knee is not None:
            centre, knee = np.asarray(self.centre), np.asarray(self.knee)
            rows[..., knee > 0] = np.arcsinh(
                (rows[..., knee > 0] - centre[knee > 0]) / knee[knee > 0]
            )
        return rows

    @classmethod
    def fit(cls, raw: ArrayLike, *, images: bool = False) -> "Preprocessing":
        """Find the mean and standard deviation that standardise these rows.

        Args:
            raw: The training rows, `(rows, inputs)`.
            images: Whether to standardise all pixels together, as the paper does, and give every
                image the length of the longest. By default each column is standardised alone.

        Returns:
            A `Preprocessing`. A constant column gets the `std` max(|mean|, 1).
        """
        raw = np.asarray(raw)
        blocks = [raw[i : i + _ROWS] for i in range(0, len(raw), _ROWS)]
        axis, count = (None, raw.size) if images else (0, len(raw))
        mean = raw.mean(axis, dtype=np.float64)
        std = np.sqrt(sum(((block - mean) ** 2).sum(axis) for block in blocks) / count)
        std = np.where(_varies(raw, axis), std, np.maximum(np.abs(mean), 1))
        if not images:
            return cls(mean, std)
        longest = max(_lengths(block - mean).max() for block in blocks) / std
        return cls(float(mean), float(std), float(longest) or None)

    def __call__(self, raw: ArrayLike) -> np.ndarray:
        """Preprocess one row or many.

        Args:
            raw: Raw values, `(inputs,)` or `(rows, inputs)`.

        Returns:
            The inputs u, as float32 of the same shape.
        """
        rows = np.atleast_2d(raw)
        result = np.empty(rows.shape, np.float32)
        for i in range(0, len(rows), _ROWS):
            u = self._bent(rows[i : i + _ROWS].astype(np.float64))
            u -= np.asarray(self.mean)
            u /= np.asarray(self.std)
            if self.norm is not None:
                length = _lengths(u)[..., None]
                u *= self.norm / np.where(length == 0, 1, length)
            result[i : i + _ROWS] = u
        return result.reshape(np.shape(raw))

    def invert(self, u: ArrayLike) -> np.ndarray:
        """Undo the shift, the scale and any asinh transform, but not the rescaling to `norm`.

        Args:
            u: Preprocessed values, `(..., inputs)`.

        Returns:
            Raw values, as float64 of the same shape.
        """
        raw = np.asarray(u, np.float64) * np.asarray(self.std) + np.asarray(self.mean)
        if self.knee is None:
            return raw
        bent = np.asarray(self.knee) > 0
        return np.where(bent, np.sinh(raw * bent) * self.knee + self.centre, raw)


def _bend_for(column: np.ndarray) -> tuple[float, float]:
    """The centre and knee of a column's asinh transform, or zeros if its tails are light.

    The centre is its minimum, median or maximum, whichever leaves the least kurtosis.
    """
    values = column.astype(float)
    if len(np.unique(values)) <= _FEWEST_VALUES or _kurtosis(values) < _HEAVY:
        return 0.0, 0.0
    bends = []
    for centre in np.quantile(values, [0, 0.5, 1]):
        distances = np.abs(values - centre)
        bends.append((float(centre), float(np.quantile(distances[distances > 0], 0.25))))
    return min(bends, key=lambda bend: _kurtosis(np.arcsinh((values - bend[0]) / bend[1])))


def _kurtosis(values: np.ndarray) -> float:
    squares = np.square((values - values.mean()) / np.ptp(values))
    return float(np.mean(squares**2) / squares.mean() ** 2)


def _varies(raw: np.ndarray, axis: int | None) -> np.ndarray:
    """Whether values differ by more than rounding, as 0.1 + 0.2 and 0.3 do not."""
    low, high = raw.min(axis).astype(float), raw.max(axis).astype(float)
    if raw.dtype.kind != "f":
        return high > low
    size, eps = np.maximum(np.abs(low), np.abs(high)), float(np.finfo(raw.dtype).eps)
    # Cancellation leaves tiny exact multiples of a rounding unit; real small values are not such.
    residue = (size < 16 * eps) & (low % (eps / 256) == 0) & (high % (eps / 256) == 0)
    return (high - low > size * max(2 * eps, 1e-14)) & ~residue


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(rows, rows))
