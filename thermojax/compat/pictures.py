"""Computers' files that do not say how they take pictures."""

from dataclasses import replace

import numpy as np

from thermojax.data.named import SOURCES
from thermojax.data.preprocessing import Preprocessing
from thermojax.data.schema import MNIST_SHAPE, Schema


def with_unstated_pictures(schema: Schema, preprocessing: Preprocessing) -> Schema:
    """The schema, with the framing that an old file omits inferred from its mean training pixel.

    Pictures from folders were framed as digits, whatever they showed. Arrays were not, and those
    with numbered or Fashion-MNIST's classes show it by being far brighter than MNIST, at 33.
    """
    names, mean = schema.class_names or (), np.asarray(preprocessing.mean).mean()
    from_arrays = all(map(str.isdecimal, names)) or names == SOURCES["fashion-mnist"].class_names
    own_scale = bool(preprocessing.norm and mean + 3 * np.asarray(preprocessing.std).mean() < 32)
    if schema.image_shape != MNIST_SHAPE or (from_arrays and mean > 60):
        return replace(schema, framing="resize", own_scale=own_scale)
    return replace(schema, framing="digit" if 30 < mean < 37 else None, own_scale=own_scale)
