"""Picture files: opening them, and bringing them to one size."""

import struct
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from thermojax.data import digits
from thermojax.data.dataset import MNIST_SHAPE, Dataset, Schema
from thermojax.files import PathLike

SUFFIXES = (
    *(".png", ".apng", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".dib", ".gif", ".tif", ".tiff"),
    *(".webp", ".pbm", ".pgm", ".ppm", ".pnm"),
)
FRAMINGS = ("digit", "resize")
MAX_PIXELS = 150_000_000
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_WORKING_SIZE, _LONGEST_SIDE, _SAMPLE = 560, 64, 60


def read_picture(path: PathLike, like: Schema | None = None) -> np.ndarray:
    """Read a picture file of any size as a computer's raw pixels.

    Without `like`, it is taken for one digit, dark on light or light on dark, and framed as MNIST's
    are: the ink is made white, fitted into a 20-pixel box, and centred by its mass in 28 × 28
    pixels. A blank stays blank.

    Args:
        path: A PNG, JPEG, BMP, GIF, TIFF, WebP or PPM file.
        like: A computer's schema, to frame or resize the picture as that computer's were. By
            default None.

    Returns:
        Pixels from 0 to 255, of the shape `like.image_shape`, or else `(28, 28)`. They are bytes,
            or floats for a resized picture of more than 8 bits.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, is no picture or has over 150 million pixels, or the
            schema is not for pictures.
    """
    shape = MNIST_SHAPE if like is None else like.image_shape
    if like and shape is None:
        if like.inputs != np.prod(MNIST_SHAPE):
            raise ValueError(f"{path} is a picture, but the computer takes {like.inputs} columns")
        shape = MNIST_SHAPE
    if like is None or (like.framing != "resize" and shape == MNIST_SHAPE):
        return digits.frame(_grey(path))
    assert shape is not None
    return _resized(path, shape)


def choose_format(
    paths: Sequence[Path], labels: Sequence[str] | None, framing: str | None, size: int | None
) -> Schema:
    """How to read pictures that no computer has read yet.

    They are digits if they look like pen strokes on plain paper, and their classes, if they have
    any, are numerals. Other pictures keep their usual size, up to 64 pixels a side, and colour.
    """
    sample = paths[:: len(paths) // _SAMPLE + 1]
    if framing is None and size is None and all(map(str.isdecimal, labels or ())):
        votes = [vote for path in sample if (vote := digits.is_writing(_grey(path))) is not None]
        framing = "digit" if (np.mean(votes) >= 0.75 if votes else not labels) else "resize"
    if framing == "digit":
        if size not in (None, MNIST_SHAPE[0]):
            raise ValueError(f"digits are framed in 28 × 28 pixels, so cannot have size {size}")
        return Schema(int(np.prod(MNIST_SHAPE)), image_shape=MNIST_SHAPE, framing="digit")
    opened = [_open(path, _LONGEST_SIDE if size is None else size) for path in sample]
    sides = np.median([picture.shape[:2] for picture in opened], axis=0)
    sides = sides * size / sides.max() if size else sides
    coloured = any(np.ptp(picture[..., :3], axis=-1).max() > 8 for picture in opened)
    shape = (*(max(round(side), 2) for side in sides), *(3,) * coloured)
    return Schema(int(np.prod(shape)), image_shape=shape, framing="resize")


def resize_arrays(dataset: Dataset, size: int) -> Dataset:
    """A data set of images, with `size` pixels along their longer side."""
    from scipy import ndimage

    if (shape := dataset.schema.image_shape) is None:
        raise ValueError("size is for pictures, and these data are none")
    zoom = size / max(shape[:2])
    images = dataset.inputs.reshape(-1, *shape).astype(np.float32)
    blurred = ndimage.gaussian_filter(images, max(1 / zoom - 1, 0) / 2, axes=(1, 2))
    factors = (1, zoom, zoom, *(1,) * len(shape[2:]))
    images = ndimage.zoom(blurred, factors, order=1, mode="nearest", grid_mode=True)
    schema = Schema(
        images[0].size,
        dataset.schema.class_names,
        images.shape[1:],
        framing="resize",
        own_scale=dataset.schema.own_scale,
    )
    return Dataset(images.reshape(len(images), -1), dataset.targets, schema)


def in_grey(dataset: Dataset) -> Dataset:
    """Colour pictures by their brightness (ITU-R 601). Any others are left as they are."""
    shape = dataset.schema.image_shape or ()
    if len(shape) != 3 or not {shape[0], shape[2]} & {3, 4}:
        return dataset
    planes = np.moveaxis(dataset.inputs.reshape(-1, *shape), 3 if shape[2] in (3, 4) else 1, -1)
    grey = (planes[..., :3] @ np.array([0.299, 0.587, 0.114], np.float32)).clip(
        max=max(planes.max(), 0)
    )
    schema = replace(dataset.schema, inputs=grey[0].size, image_shape=grey.shape[1:])
    return Dataset(grey.reshape(len(grey), -1), dataset.targets, schema)


def _resized(path: PathLike, shape: tuple[int, ...]) -> np.ndarray:
    from PIL import Image

    planes_first = len(shape) == 3 and shape[0] in (3, 4) and shape[2] not in (3, 4)
    height, width, *channels = (*shape[1:], shape[0]) if planes_first else shape
    if channels not in ([], [3], [4]):
        raise ValueError(f"{path} is a picture, but the computer takes arrays of shape {shape}")
    picture = _upright(path)
    if (deep := _deep(picture, stretch=False)) is not None and channels != [4]:
        grey = np.asarray(Image.fromarray(deep).resize((width, height))).clip(0, 255)
        return np.stack([grey] * 3, 0 if planes_first else -1) if channels else grey
    rgba = _bytes(picture, max(_WORKING_SIZE, height, width), "RGBA")
    pixels = (
        rgba
        if channels == [4]
        else np.round(_opaque(rgba[..., :3] / 255, rgba[..., 3:] / 255) * 255)
    )
    picture = Image.fromarray(pixels.astype(np.uint8))
    picture = (picture if channels else picture.convert("L")).resize((width, height))
    return np.moveaxis(np.asarray(picture), -1, 0) if planes_first else np.asarray(picture)


def _grey(path: PathLike) -> Float[np.ndarray, "height width"]:
    grey_and_alpha = _open(path, _WORKING_SIZE, "LA") / 255
    return _opaque(grey_and_alpha[..., :1], grey_and_alpha[..., 1:])[..., 0]


def _opaque(colour: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Brightness from 0 to 1, with transparency turned into a contrasting background."""
    if alpha.min() == 1 or not alpha.any():
        return colour * alpha
    typical = np.median(colour[alpha[..., 0] >= alpha.max() / 2])
    is_sheet = alpha.mean() > 0.5  # paper with clear corners, rather than ink on nothing
    return alpha * colour + (1 - alpha) * (typical if is_sheet else float(typical < 0.5))


def _open(path: PathLike, longest: int, mode: str = "RGBA") -> UInt8[np.ndarray, "height width _"]:
    """The picture upright, and no larger than `longest` either way."""
    return _bytes(_upright(path), longest, mode)


def _upright(path: PathLike) -> Any:
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=_FORMATS) as file:
            if file.width * file.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            file.load()
            try:
                picture = ImageOps.exif_transpose(file)
            except (struct.error, SyntaxError, TypeError, ValueError):
                picture = file.copy()  # the pixels are whole, though the camera's notes are not
    except Image.DecompressionBombError as error:
        raise ValueError(f"{path} claims more than the limit of {MAX_PIXELS:,} pixels") from error
    except FileNotFoundError:
        raise
    except (OSError, SyntaxError, struct.error) as error:
        raise ValueError(
            f"{path} is truncated or is not a PNG or JPEG file, "
            f"nor {', '.join(_FORMATS[2:])} ({error})"
        ) from error
    return picture


def _deep(picture: Any, stretch: bool) -> Float[np.ndarray, "height width"] | None:
    """Pixels from 0 to 255 if the picture has over 8 bits, else None. `stretch` fills the range."""
    if not picture.mode.startswith(("I", "F")):
        return None
    samples = np.asarray(picture, np.float32)
    white = max(float(samples.max()), 255.0) if stretch or picture.mode == "F" else 65535
    return 255 * samples / (1 if picture.mode == "F" and samples.max() <= 1 else white)


def _bytes(picture: Any, longest: int, mode: str) -> UInt8[np.ndarray, "height width _"]:
    from PIL import Image

    if (deep := _deep(picture, stretch=mode == "LA")) is not None:
        picture = Image.fromarray(deep.clip(0, 255).astype(np.uint8))
    picture = picture.convert("RGBA").convert(mode)
    picture.thumbnail((longest, longest))
    return np.asarray(picture)
