"""Recordings: what changes with time, in one channel or several.

A batch is one array `(rows, time, channels)`. Its recordings all end together, and the shorter
ones have NaN before they begin.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from thermojax.data.preprocessing import Preprocessing

Recordings = Float[np.ndarray, "rows time channels"]
MAX_SAMPLES, MAX_NUMBERS = 2**19, 2**30  # in one recording, and in a padded batch
LOWEST_SOUND_RATE = 2000


def looks_like_signals(array: np.ndarray) -> bool:
    """Whether `(rows, a, b)` is long and narrow, and either too narrow for pixels or signed."""
    if array.ndim != 3 or array.dtype.kind not in "if" or not array.size:
        return False
    (_, time, channels), signed = array.shape, bool(np.any(array < 0))
    return time >= 2 * channels and (signed or (channels < 8 and (time, channels) != (784, 1)))


def is_ragged(values: object) -> bool:
    """Whether these are recordings of unequal length."""
    boxed = isinstance(values, np.ndarray) and values.dtype.kind == "O" and values.ndim == 1
    if not (boxed or isinstance(values, list | tuple)):
        return False
    rows: Sequence = values  # type: ignore[assignment]
    return all(isinstance(row, np.ndarray) and row.ndim for row in rows) and (
        len({len(row) for row in rows}) > 1
    )


def stacked(recordings: Sequence[ArrayLike], names: Sequence[object] = ()) -> Recordings:
    """Check recordings `(time,)` or `(time, channels)`, which NaN may pad at either end."""
    names = names or [f"recording {i + 1}" for i in range(len(recordings))]
    rows = [_checked(row, name) for row, name in zip(recordings, names, strict=True)]
    if not rows:
        raise ValueError("there are no recordings")
    longest, channels = max(map(len, rows)), rows[0].shape[1]
    if len(rows) * longest * channels > MAX_NUMBERS:
        raise ValueError(
            f"{len(rows):,} recordings of up to {longest:,} samples exceed the limit of "
            f"{MAX_NUMBERS:,} numbers: shorten the longest"
        )
    dtype = np.result_type(np.float32, *{row.dtype for row in rows})
    batch = np.full((len(rows), longest, channels), np.nan, dtype)
    for place, row, name in zip(batch, rows, names, strict=True):
        if row.shape[1] != channels:
            raise ValueError(f"{name} has {row.shape[1]} channels, but {names[0]} has {channels}")
        place[-len(row) :] = row
    return batch


def _checked(recording: ArrayLike, name: object) -> np.ndarray:
    row = np.asarray(recording)
    if row.dtype.kind not in "biuf" or row.ndim not in (1, 2):
        raise ValueError(f"{name} must be numbers (time, channels), not {row.dtype} {row.shape}")
    row = row if row.ndim == 2 else row[:, None]
    if not len(present := np.flatnonzero(~np.isnan(row).all(axis=1))):
        raise ValueError(f"{name} is empty")
    row = row[present[0] : present[-1] + 1]
    if len(bad := np.argwhere(~np.isfinite(row))):
        what = "a gap" if np.isnan(row[tuple(bad[0])]) else "an infinite value"
        raise ValueError(
            f"{name} has {what} at sample {bad[0, 0] + 1} of channel {bad[0, 1] + 1}: "
            "fill it in first, for instance with a straight line"
        )
    check_length(len(row), name)
    return row


def check_length(samples: float, name: object) -> None:
    if samples > MAX_SAMPLES:
        raise ValueError(f"{name} has {samples:,.0f} samples, above the limit of {MAX_SAMPLES:,}")


def lengths(batch: Recordings) -> np.ndarray:
    return np.sum(~np.isnan(batch[..., 0]), axis=1)


def unstacked(batch: Recordings) -> list[np.ndarray]:
    return [row[-length:] for row, length in zip(batch, lengths(batch), strict=True)]


def resampled(recording: np.ndarray, ratio: float) -> np.ndarray:
    """Resample to `ratio` times as many samples, with an anti-aliasing filter."""
    from scipy.signal import resample_poly

    up, down = Fraction(ratio).limit_denominator(2000).as_integer_ratio()
    return resample_poly(recording, up, down, axis=0).astype(recording.dtype)


def is_sound(rate: float | None) -> bool:
    return rate is not None and rate >= LOWEST_SOUND_RATE


@dataclass(frozen=True, eq=False)
class FrontEnd(Preprocessing):
    """The `Preprocessing` of signals, with a pre-emphasis filter: u(t) − `emphasis`·u(t − 1).

    That first-order filter comes before the gain that gives a recording the length `norm`, which
    is √Σu² and so takes no notice of silence.
    """

    emphasis: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.knee is not None:
            raise ValueError("a signal's front end is linear, so has no knee")
        if not 0 <= self.emphasis <= 1:
            raise ValueError(f"the emphasis must be from 0 to 1, not {self.emphasis}")

    @classmethod
    def suiting(cls, batch: Recordings, rate: float | None) -> "FrontEnd":
        """Fit a front end: pre-emphasis and equal energy for sounds, else standardisation."""
        if is_sound(rate):
            return cls(norm=float(np.median(lengths(batch)) * batch.shape[2]) ** 0.5, emphasis=0.95)
        standard = Preprocessing.fit(batch[~np.isnan(batch[..., 0])])
        return cls(standard.mean, standard.std)

    def __call__(self, raw: ArrayLike) -> np.ndarray:
        """Preprocess a batch. Returns float32."""
        batch = np.asarray(raw)
        result = np.full(batch.shape, np.nan, np.float32)
        for i, row in enumerate(unstacked(batch)):
            u = (row.astype(float) - self.mean) / self.std
            u[1:] -= self.emphasis * u[:-1]
            if self.norm is not None:
                if not u.any():
                    raise ValueError(f"recording {i + 1} is silent")
                u *= self.norm / np.linalg.norm(u)
            result[i, -len(u) :] = u
        return result

    def describe(self) -> str:
        """What is done to a signal, in words."""
        scaled = np.any(self.mean) or np.any(np.not_equal(self.std, 1))
        steps = {
            "a fixed offset and gain for each channel": scaled,
            f"the filter u(t) - {self.emphasis:g} u(t - 1)": self.emphasis,
            "one gain for each recording, which evens out their energy": self.norm,
        }
        return ", then ".join(step for step, taken in steps.items() if taken) or "nothing"
