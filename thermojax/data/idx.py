"""The IDX format that MNIST comes in, and the names that its files go by."""

import math
import re
import struct
from pathlib import Path

import numpy as np

from thermojax.data.streams import opened, read_up_to
from thermojax.files import check_size

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_PREFIXES = {"train": "train", "test": "(t10k|test)"}


def is_idx(start: bytes) -> bool:
    return len(start) >= 4 and start[:2] == b"\0\0" and start[2] in _TYPES and start[3] > 0


def read_idx(path: Path) -> np.ndarray:
    with opened(path) as file:
        magic = file.read(4)
        if not is_idx(magic):
            raise ValueError(f"{path} is not an IDX file")
        sides = file.read(4 * magic[3])
        if len(sides) < 4 * magic[3]:
            raise ValueError(f"{path} is truncated inside its header")
        shape, dtype = struct.unpack(f">{magic[3]}I", sides), np.dtype(_TYPES[magic[2]])
        size = math.prod(shape) * dtype.itemsize
        check_size(size, path)
        data = read_up_to(file, size + 1)
    if len(data) != size:
        problem = "is truncated" if len(data) < size else "is longer than its header says"
        raise ValueError(f"{path} {problem}: shape {shape} needs {size:,} bytes of data")
    return np.frombuffer(data, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)


def to_idx(array: np.ndarray) -> bytes:
    """An array of bytes in IDX form."""
    header = struct.pack(f">4B{array.ndim}I", 0, 0, 0x08, array.ndim, *array.shape)
    return header + array.astype(np.uint8).tobytes()


def find(folder: Path, split: str, kind: str) -> Path | None:
    """A split's `"images"` or `"labels"` in a folder, in torchvision's or Kaggle's nesting too."""
    name = re.compile(rf"(.*[-_])?{_PREFIXES[split]}[-_]{kind}[-._]idx\d[-._]\w+(\.gz)?", re.I)
    for pattern in ("*", "raw/*", "*/raw/*", "*ubyte/*"):
        found = sorted(p for p in folder.glob(pattern) if name.fullmatch(p.name) and p.is_file())
        sets = {(p.parent, name.sub(r"\1", p.name)) for p in found}
        if len(sets) > 1:
            names = ", ".join(str(p.relative_to(folder)) for p in found)
            raise ValueError(f"{folder} holds several data sets ({names}): name one of them")
        if found:
            return found[0]
    return None


def labels_beside(images: Path) -> Path | None:
    """The labels that belong to a file of images, by its name."""
    stem, found, _ = images.name.rpartition("images")
    candidates = sorted(p for p in images.parent.iterdir() if p.name.startswith(stem + "labels"))
    return next((p for p in candidates if found and p.is_file()), None)
