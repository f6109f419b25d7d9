"""From raw data to a computer's inputs: rows of numbers, or recordings."""

import numpy as np
from jaxtyping import PyTree

from thermojax import data
from thermojax.data import signals
from thermojax.data.dataset import Schema, check_finite, is_frame
from thermojax.data.preprocessing import Preprocessing


def from_rows(raw: PyTree, schema: Schema, preprocessing: Preprocessing) -> np.ndarray:
    """One example, a batch or a data frame: checked, flattened and preprocessed."""
    if is_frame(raw) and schema.columns:
        raw = data.load(raw, like=schema, labelled=False).inputs
    rows = _flattened(np.asarray(raw), schema)
    check_finite(np.atleast_2d(rows), "inputs")
    takes_bytes = (
        schema.image_shape and not schema.own_scale and np.asarray(preprocessing.mean).min() > 1
    )
    if takes_bytes and _are_fractions(rows):
        raise ValueError("these pixels lie between 0 and 1, but the computer takes 0 to 255")
    return preprocessing(rows)


def _flattened(raw: np.ndarray, schema: Schema) -> np.ndarray:
    width = schema.inputs
    if width == 0 and raw.ndim in (1, 2):  # the width of a user's energy may be unknown
        return raw
    if raw.ndim > 1 and raw.shape[-1] != width:
        if np.prod(raw.shape[1:]) == width:
            raw = raw.reshape(len(raw), width)
        elif raw.size == width and schema.image_shape in (None, raw.shape):
            raw = raw.ravel()
    if raw.ndim > 2 or raw.shape[-1:] != (width,):
        raise ValueError(
            f"the computer has {width} inputs, but got shape {raw.shape}: "
            "read files with thermojax.data.load(..., like=computer.schema)"
        )
    return raw


def _are_fractions(raw: np.ndarray) -> bool:
    return bool(raw.dtype.kind == "f" and raw.size and 0 < raw.max() <= 1 and raw.min() >= 0)


def from_recordings(raw: PyTree, schema: Schema, front_end: Preprocessing) -> np.ndarray:
    """One recording, or a batch that has three axes or is ragged: checked and filtered."""
    several = signals.is_ragged(raw) or np.ndim(raw) == 3
    batch = signals.stacked(raw if several else [raw])
    schema.check_takes(Schema(batch.shape[2], signal=True), "the recording")
    filtered = front_end(batch)
    return filtered if several else filtered[0]
