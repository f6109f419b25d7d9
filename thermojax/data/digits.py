"""Photographs and drawings of digits, framed as MNIST frames them."""

import numpy as np
from jaxtyping import Float, UInt8

Grey = Float[np.ndarray, "_ _"]  # from 0 to 1


def frame(grey: Grey) -> UInt8[np.ndarray, "28 28"]:
    """White ink, fitted into a 20-pixel box, with its centre of mass in the middle."""
    from PIL import Image
    from scipy import ndimage

    ink = _ink(_sheet(grey))[0]
    framed = np.zeros((28, 28), np.uint8)
    if not ink.any():
        return framed
    ink = _strokes(ink)

    # A pen line in a large picture would shrink to nothing: give it MNIST's width, 1/10 of the box.
    if max(ink.shape) > 40 and (grow := int((max(ink.shape) / 10 - _pen_width(ink)) / 2)) > 0:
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
    framed[top : top + height, left : left + breadth] = np.round(255 * box / box.max())
    return framed


def is_writing(grey: Grey) -> bool | None:
    """Whether a picture shows pen strokes on plain paper. None if it is blank."""
    ink, grain = _ink(_sheet(grey))
    if grain > 0.04 or not ink.any():
        return False if grain > 0.04 else None
    strokes = _strokes(ink)
    fills_its_frame = grey.shape == (28, 28) and max(strokes.shape) > 25
    thin = _pen_width(strokes) < 0.3 * max(strokes.shape)
    return bool(thin and np.mean(ink > 0) < 0.45 and not fills_its_frame)


def _strokes(ink: Grey) -> Grey:
    """The ink without specks, cropped."""
    from scipy import ndimage

    blobs, count = ndimage.label(ink > 0, np.ones((3, 3)))
    sizes = np.bincount(blobs.ravel(), minlength=count + 1)[1:]
    strokes = np.isin(blobs, 1 + np.flatnonzero(sizes >= sizes.max() / 20))
    return (ink * strokes)[ndimage.find_objects(strokes.astype(int))[0]]


def _pen_width(ink: Grey) -> float:
    from scipy import ndimage

    solid = np.pad(ink > 0.5, 1)
    return float(2 * solid.sum() / max((solid & ~ndimage.binary_erosion(solid)).sum(), 1))


def _rim(array: np.ndarray) -> np.ndarray:
    return np.concatenate([array[0], array[-1], array[1:-1, 0], array[1:-1, -1]])


def _sheet(grey: Grey) -> Grey:
    """The rectangle that the digit is written on, if that lies within a margin of another shade."""
    from scipy import ndimage

    blobs, count = ndimage.label(np.abs(grey - np.median(_rim(grey))) > 0.3)
    if not count:
        return grey
    largest = blobs == 1 + np.bincount(blobs.ravel())[1:].argmax()
    rows, columns = (np.flatnonzero(n > n.max() / 5) for n in (largest.sum(1), largest.sum(0)))
    inset = 1 + min(len(rows), len(columns)) // 50  # past a drawn frame or a blurred edge
    box = np.s_[
        rows[0] + inset : rows[-1] + 1 - inset, columns[0] + inset : columns[-1] + 1 - inset
    ]
    inside = largest[box]
    if inside.size < max(grey.size / 10, 400) or _rim(inside).mean() < 0.95 or inside.mean() < 0.65:
        return grey
    return grey[box] if np.ptp(grey[box]) > 0.3 else grey  # or else it is one fat stroke


def _ink(grey: Grey) -> tuple[Grey, float]:
    """Each pixel's contrast with the paper, from 0 to 1, and the paper's noise level."""
    y, x = np.indices(grey.shape) / max(grey.shape)
    paper = np.full(grey.shape, np.median(_rim(grey)))
    plane = np.stack([np.ones_like(x), x, y], axis=-1)
    for _ in range(3):  # uneven lighting: fit a slope to the half that is nearest the paper
        distance = np.abs(grey - paper)
        plain = distance <= np.median(distance)
        paper = plane @ np.linalg.lstsq(plane[plain], grey[plain])[0]
    contrast = grey - paper
    ink = contrast if np.sum(contrast**3) > 0 else -contrast
    grain = float(np.median(np.abs(contrast)))
    floor = max(5 * grain, 0.02)
    if ink.max() < 2 * floor:
        return np.zeros_like(ink), grain
    ink = np.where(ink > max(floor, 0.12 * ink.max()), ink, 0)
    return np.minimum(ink / np.quantile(ink[ink > 0], 0.8), 1), grain
