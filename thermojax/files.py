"""Writing files so that a crash loses nothing, and reading archives without trusting them."""

import json
import math
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

PathLike = str | os.PathLike[str]
Json = dict[str, Any]  # plain values, nested to any depth
MAX_BYTES = 8 * 2**30  # of data in any one file, once unpacked


def check_size(size: int, source: object) -> None:
    """Refuse a claimed size before anything is allocated for it."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{source} claims {size / 2**30:,.1f} GiB of data; the limit is {MAX_BYTES >> 30} GiB"
        )


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` whole when the block ends, or not at all."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def to_json(value: object, indent: int | None = 2) -> str:
    """Strict JSON, with arrays as lists."""
    return json.dumps(
        value, indent=indent, allow_nan=False, default=lambda array: np.asarray(array).tolist()
    )


def write_json(path: PathLike, value: object) -> None:
    write_text(path, to_json(value) + "\n")


def write_npz(
    path: PathLike, arrays: dict[str, np.ndarray], meta: Json, *, compress: bool = True
) -> None:
    """Arrays, and `meta` as a JSON string beside them."""
    members: Json = {**arrays, "meta": to_json(meta, indent=None)}
    with atomic_write(path) as file:
        (np.savez_compressed if compress else np.savez)(file, **members)


def read_npz(path: PathLike) -> dict[str, np.ndarray]:
    """Every array in an `.npz`, after checking the sizes that it declares. Never unpickles."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if m.filename.endswith(".npy")]
            check_size(sum(member.file_size for member in members), path)
            arrays = {}
            for member in members:
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as file:
                    arrays[name] = read_npy(file, member.file_size, f"{name!r} in {path}")
            return arrays
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"{path} is truncated or is not an .npz file ({error})") from error


def read_npy(file: IO[bytes], size: int, source: object) -> np.ndarray:
    """One array from a `.npy` stream of `size` bytes."""
    npy = np.lib.format
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    except ValueError as error:
        raise ValueError(f"{source} is not a NumPy array ({error})") from error
    if dtype.hasobject:
        raise ValueError(
            f"{source} holds pickled objects, which are never loaded: save numbers or strings"
        )
    claimed = math.prod(shape) * max(dtype.itemsize, 1)
    check_size(claimed, source)
    if claimed > size - file.tell():
        raise ValueError(f"{source} is truncated: shape {shape} needs {claimed:,} bytes")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_versioned(path: PathLike, kind: str, newest: int) -> tuple[dict[str, np.ndarray], Json]:
    """The arrays and `meta` that `write_npz` wrote, if this release knows their format."""
    arrays = read_npz(path)
    try:
        meta = json.loads(arrays.pop("meta").item())
        version = meta["format_version"]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a {kind}: it has no meta with a format_version") from error
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} has an invalid format_version, {version!r}")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, newer than the {newest} that this release "
            "reads: upgrade thermojax"
        )
    return arrays, meta
