"""From the bytes of a table to its text, however it was saved."""

import codecs
import re
import warnings
from pathlib import Path

from thermojax.data.streams import opened, read_up_to

MAX_TABLE_BYTES = 2**30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None) -> str:
    """The file unpacked and decoded, with plain line ends."""
    with opened(path) as file:
        too_long = path.stat().st_size > MAX_TABLE_BYTES
        data = bytearray() if too_long else read_up_to(file, MAX_TABLE_BYTES + 1)
    if too_long or len(data) > MAX_TABLE_BYTES:
        raise ValueError(f"{path} exceeds the limit of 1 GiB for a table: save it as Parquet")
    text = _decode(data, encoding, path)
    del data
    text = text.replace("\0", "").lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _decode(data: bytearray, encoding: str | None, path: Path) -> str:
    declared = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    even, odd = data[0:200:2], data[1:200:2]
    if declared is None and max(even.count(0), odd.count(0)) > len(even) / 2 > 0:
        declared = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    try:
        return data.decode(declared or "utf-8")
    except LookupError as error:
        raise ValueError(f"unknown encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        row = len(re.findall(rb"\r\n?|\n", data[: error.start])) + 1
        if declared is None and _looks_western(text := data.decode("cp1252", "replace")):
            warnings.warn(
                f"{path} is not UTF-8 and was read as Windows-1252; if row {row} comes out "
                "wrong, name the encoding (--encoding)",
                stacklevel=2,
            )
            return text
        raise ValueError(
            f"{path}, row {row}: the text is not {declared or 'UTF-8'}. Name its encoding "
            "(--encoding cp1251, gbk, shift_jis, ...), or it is not a table at all"
        ) from error


def _looks_western(text: str) -> bool:
    """Accents stand one or two at a time; other scripts, misread, make long runs or symbols."""
    runs = re.findall(r"[^\x00-\x7f]+", text)
    return not re.search(r"[\x00-\x08\ufffd]", text) and all(
        len(run) == 1 or (len(run) == 2 and run.isalpha() and not run.isupper()) for run in runs
    )
