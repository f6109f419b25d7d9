"""Reading a file that may be gzipped, a bounded amount at a time."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path


@contextmanager
def opened(path: Path) -> Iterator[BufferedIOBase]:
    """The file's bytes, unpacked if it is gzipped, whatever its name."""
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            yield file
            return
        try:
            with gzip.GzipFile(fileobj=file) as unpacked:
                yield unpacked
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is truncated or corrupt ({error})") from error


def read_up_to(file: BufferedIOBase, size: int) -> bytearray:
    """Like `file.read(size)`, but allocates only for bytes that are really there."""
    data = bytearray()
    while len(data) < size and (block := file.read(min(size - len(data), 2**22))):
        data += block
    return data
