"""Photographs and drawings of digits, framed as MNIST frames them."""

import warnings
from pathlib import Path

import numpy as np

from thermojax.files import PathLike

SUFFIXES = (".png", ".jpg", ".jpeg")
MAX_PIXELS = 150_000_000
_WORKING_SIZE = 560


def paths_in(folder: Path) -> list[Path]:
    """The pictures in a folder and its subfolders."""
    paths = sorted([*folder.glob("*"), *folder.glob("*/*")])
    return [p for p in paths if p.suffix.lower() in SUFFIXES and not p.name.startswith(".")]


def read_picture(path: PathLike) -> np.ndarray:
    """A PNG or JPEG of one digit, of any size, as `(28, 28)` pixels from 0 to 255.

    Dark on light and light on dark both work. As in MNIST, the ink is made white, fitted into a
    20-pixel box and placed with its centre of mass in the middle. A blank picture stays blank.
    """
    from PIL import Image
    from scipy import ndimage

    ink = _ink(_grey(path))
    frame = np.zeros((28, 28), np.uint8)
    if not ink.any():
        return frame
    blobs, count = ndimage.label(ink > 0, np.ones((3, 3)))
    sizes = np.bincount(blobs.ravel(), minlength=count + 1)[1:]
    strokes = np.isin(blobs, 1 + np.flatnonzero(sizes >= sizes.max() / 20))  # not specks
    ink = (ink * strokes)[ndimage.find_objects(strokes.astype(int))[0]]

    # A pen line in a large picture would shrink to nothing: give it MNIST's width, 1/10 of the box.
    if max(ink.shape) > 40:
        solid = np.pad(ink > 0.5, 1)
        width = 2 * solid.sum() / max((solid & ~ndimage.binary_erosion(solid)).sum(), 1)
        if (grow := int((max(ink.shape) / 10 - width) / 2)) > 0:
            ink = ndimage.grey_dilation(np.pad(ink, grow), size=2 * grow + 1)

    height, breadth = (max(1, round(20 * side / max(ink.shape))) for side in ink.shape)
    small = Image.fromarray(ink.astype(np.float32)).resize(
        (breadth, height), Image.Resampling.LANCZOS
    )
    box = np.clip(np.asarray(small), 0, 1)
    top, left = (
        int(np.clip(round(14 - centre), 0, 28 - side))
        for centre, side in zip(ndimage.center_of_mass(box), box.shape, strict=True)
    )
    frame[top : top + height, left : left + breadth] = np.round(255 * box / box.max())
    return frame


def _grey(path: PathLike) -> np.ndarray:
    """Brightness from 0 to 1, upright, with transparency turned into a contrasting background."""
    from PIL import Image, ImageOps

    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path, formats=("PNG", "JPEG")) as file,
        ):
            if file.width * file.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            picture = ImageOps.exif_transpose(file)
    except Image.DecompressionBombError as error:
        raise ValueError(f"{path} claims more than the limit of {MAX_PIXELS:,} pixels") from error
    except FileNotFoundError:
        raise
    except (OSError, SyntaxError) as error:
        raise ValueError(f"{path} is truncated or is not a PNG or JPEG file ({error})") from error
    if picture.mode.startswith("I"):  # 16 bits, which a plain conversion would clip
        samples = np.asarray(picture, np.float32)
        picture = Image.fromarray((255 * samples / max(samples.max(), 255)).astype(np.uint8))
    picture = picture.convert("RGBA").convert("LA")
    picture.thumbnail((_WORKING_SIZE, _WORKING_SIZE))
    grey, alpha = np.moveaxis(np.asarray(picture) / 255, -1, 0)
    if not alpha.any():
        return alpha
    typical = np.median(grey[alpha >= alpha.max() / 2])
    is_sheet = alpha.mean() > 0.5  # paper with clear corners, rather than ink on nothing
    return alpha * grey + (1 - alpha) * (typical if is_sheet else float(typical < 0.5))


def _ink(grey: np.ndarray) -> np.ndarray:
    """How far each pixel is from the paper, from 0 to 1."""
    y, x = np.indices(grey.shape) / max(grey.shape)
    rim = np.ones(grey.shape, bool)
    rim[1:-1, 1:-1] = False
    paper = np.full(grey.shape, np.median(grey[rim]))
    plane = np.stack([np.ones_like(x), x, y], axis=-1)
    for _ in range(3):  # uneven lighting: fit a slope to the half that is nearest the paper
        distance = np.abs(grey - paper)
        plain = distance <= np.median(distance)
        paper = plane @ np.linalg.lstsq(plane[plain], grey[plain])[0]
    contrast = grey - paper
    ink = contrast if np.sum(contrast**3) > 0 else -contrast
    floor = max(5 * np.median(np.abs(contrast)), 0.02)  # the paper's own grain
    if ink.max() < 2 * floor:
        return np.zeros_like(ink)
    ink = np.where(ink > max(floor, 0.12 * ink.max()), ink, 0)
    return np.minimum(ink / np.quantile(ink[ink > 0], 0.8), 1)
