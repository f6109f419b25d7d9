"""One way in for every kind of data."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from thermojax import files
from thermojax.data import arrays, idx, pictures, spoken
from thermojax.data.arrays import Arrays
from thermojax.data.dataset import Dataset, assemble, from_table, is_frame
from thermojax.data.folders import SPLITS, IfAny, chosen_split
from thermojax.data.idle import Origin, warn_of_idle_options
from thermojax.data.named import SOURCES, load_named
from thermojax.data.schema import Schema, Unlabelled, Wishes
from thermojax.data.streams import opened

NAMED = (*SOURCES, spoken.NAME)
_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def load(
    source: object,
    split: str = "train",
    *,
    folder: files.PathLike | None = None,
    label: str | int | Sequence[str | int] = (),
    ignore: str | int | Sequence[str | int] = (),
    regression: bool = False,
    like: Schema | None = None,
    labelled: bool = True,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keep: str | int | Sequence[str | int] = (),
    framing: str | None = None,
    size: int | None = None,
    transpose: bool | None = None,
    signal: bool | None = None,
    rate: float | None = None,
) -> Dataset:
    """Read a data set from a name, a file, a folder or a data frame.

    A named data set is downloaded on first use, checked against its checksum, and cached. The
    environment variable `THERMOJAX_CACHE` moves the cache. An option that has no effect on the
    source gives a warning.

    Args:
        source: `"mnist"`, `"fashion-mnist"`, `"fsdd"` (spoken digits), `"tfds:NAME"`, a pandas or
            polars frame, a folder whose subfolders name the classes, or a file: IDX, `.npz`,
            `.npy`, a table (delimited text, ARFF, a spreadsheet or Parquet), a picture, a WAV or
            FLAC sound, or `.ts` series.
        split: `"train"` (the default), `"test"` or `"validation"`, for a source that has several.
            If it lacks the training or test split, another is read, with a warning.
        folder: Where a named data set's files are. By default in the cache.
        label: A table's target columns, by name or by position from 1, with negative positions
            counted from the end. By default the target is inferred.
        ignore: A table's columns to leave out, by name or position. By default none.
        regression: Whether the targets are numbers to predict. By default they are classes, unless
            `like` or a `.ts` file says otherwise.
        like: A computer's schema, to read the data as that computer's were read. By default the
            encoding is learned from these data.
        labelled: Whether to read targets, as by default, or the inputs alone.
        header: Whether a table has a header. By default this is inferred.
        encoding: A table's text encoding, if it is neither Unicode nor Western European.
        decimal: A table's decimal mark, `"."` or `","`, if its numbers do not show it.
        keep: Columns to use although they look like row numbers or names, or to take as categories
            although they are mostly numbers. By default none.
        framing: For picture files, `"resize"`, or `"digit"` to crop and centre them as MNIST's are.
            By default this is inferred.
        size: The longer side to resize pictures to, in pixels. By default arrays keep their size,
            and picture files keep theirs up to 64.
        transpose: Whether to swap the rows and columns of image arrays. By default only EMNIST's
            files are transposed.
        signal: Whether arrays are recordings `(rows, time, channels)` and not pictures. By default
            this is inferred.
        rate: The sampling rate of such arrays, or the rate to resample sound files to, in Hz. By
            default sound files get the lowest of their rates, up to 16,000.

    Returns:
        A `Dataset` of raw inputs, `(rows, inputs)` or `(rows, time, channels)`, with their targets
            and their schema.

    Raises:
        FileNotFoundError: If the source does not exist, or a named data set cannot be fetched.
        ValueError: If an option is invalid; or if the data are malformed, too large, lack labels or
            the validation split that was asked for, or do not fit `like`.
        TypeError: If the source is an array or another object. Use `Dataset.from_arrays` for
            arrays.
    """
    for name, value, choices in (
        ("split", split, tuple(SPLITS)),
        ("decimal", decimal or ".", (".", ",")),
        ("framing", framing or "resize", pictures.FRAMINGS),
    ):
        if value not in choices:
            raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
    if size is not None and size < 2:
        raise ValueError(f"size must be at least 2 pixels, not {size}")
    if not (is_frame(source) or isinstance(source, str | os.PathLike)):
        raise TypeError(
            f"cannot load a {type(source).__name__}: give arrays to Dataset.from_arrays"
        )
    regression = regression or (like is not None and like.class_names is None)
    name = "the frame" if is_frame(source) else str(source)
    found = None
    if rate is not None and not (0 < rate < np.inf and (like is None or rate == like.rate)):
        raise ValueError(f"the rate must be positive, and a computer keeps its own: not {rate}")
    if not is_frame(source) and source not in NAMED:
        found = (
            arrays.read_signals(Path(name), split, labelled, like, rate)
            if Path(name).exists()
            else None
        )
        found = found or _read_arrays(name, split, folder, labelled, like, framing, size)
    if found:
        if labelled and found.targets is None:
            raise Unlabelled(f"{name} has no labels")
        inputs, targets = _arranged(found, like, transpose), found.targets if labelled else None
        try:
            dataset = assemble(
                inputs,
                targets,
                regression or found.regression,
                like,
                training=found.training,
                fractions=not found.framing,
                signal=found.signal or (False if found.framing else signal),
                rate=found.rate or rate,
            )
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error
        if (stated := found.framing or framing) and dataset.schema.image_shape:
            dataset = replace(dataset, schema=replace(dataset.schema, framing=stated))
    elif name in NAMED:
        read = spoken.load_spoken if name == spoken.NAME else partial(load_named, name)
        dataset = read(
            chosen_split(split, ("train", "test"), name), Path(folder) if folder else None
        )
    else:
        columns = _strings(label), _strings(ignore), _strings(keep)
        wishes = Wishes(*columns, regression, like, labelled, header, encoding, decimal)
        dataset = from_table(source if is_frame(source) else Path(name), wishes)
    if size and like is None and not (found and found.framing):
        dataset = pictures.resize_arrays(dataset, size)
    if signal and not dataset.schema.signal:
        raise ValueError(f"{name} cannot be read as signals: save it as arrays, or as a .ts file")
    if regression and labelled and dataset.schema.class_names and like is None:
        raise ValueError(f"regression does not apply to {name}, which has classes")
    if like is not None:
        like.check_takes(dataset.schema, name)
    chosen = {
        **{"label": _strings(label), "ignore": _strings(ignore), "keep": _strings(keep)},
        **{"header": header is not None, "encoding": encoding, "decimal": decimal},
        **{"framing": framing, "size": size, "transpose": transpose, "folder": folder},
        **{"signal": signal is False, "rate": rate},
        "split": split != "train" and not isinstance(split, IfAny),
    }
    warn_of_idle_options(chosen, name, _origin(source, found), dataset.schema, like)
    return dataset if labelled else replace(dataset, targets=None)


def _origin(source: object, found: Arrays | None) -> Origin:
    is_named = not is_frame(source) and source in NAMED
    is_table = not (found or is_named)
    return Origin(
        is_table=is_table,
        is_table_file=is_table and not is_frame(source),
        has_folder=is_named or (isinstance(source, str) and source.startswith("tfds:")),
        has_arrays=bool(found),
        has_splits=is_named or bool(found and found.has_splits),
    )


def _strings(columns: str | int | Sequence[str | int]) -> list[str]:
    return [str(c) for c in ([columns] if isinstance(columns, str | int) else columns)]


def _read_arrays(
    source: str,
    split: str,
    folder: files.PathLike | None,
    labelled: bool,
    like: Schema | None,
    framing: str | None,
    size: int | None,
) -> Arrays | None:
    """Inputs and targets from a source of arrays or pictures. None means that it is a table."""
    if source.startswith("tfds:"):
        return arrays.read_tfds(source.removeprefix("tfds:"), split, folder, labelled)
    path, suffix = Path(source), Path(source).suffix.lower()
    if not path.exists():
        raise FileNotFoundError(
            f"{source} is neither a file, a folder nor a data set ({', '.join(NAMED)}, tfds:NAME)"
        )
    if path.is_dir() and (found := arrays.find_arrays(path, split)):
        return found
    if path.is_dir() or suffix in pictures.SUFFIXES:
        return arrays.read_pictures(path, split, labelled, like, framing, size)
    with opened(path) as file:
        start = file.read(8)
    if idx.is_idx(start) or path.name.endswith(("ubyte", "ubyte.gz")):
        return arrays.read_idx(path, idx.labels_beside(path))
    if suffix in (".pkl", ".pickle", ".pt"):
        raise ValueError(f"{path}: {suffix} files could run code, so save it as CSV or .npz")
    if suffix == ".zip":
        raise ValueError(f"{path} is a zip archive: unpack it")
    numpy = start.startswith((b"PK\x03\x04", b"\x93NUMPY")) or suffix == ".npz"
    return arrays.read_numpy(path, split) if numpy and suffix not in _SPREADSHEETS else None


def _arranged(found: Arrays, like: Schema | None, transpose: bool | None) -> np.ndarray:
    """The inputs with an axis of examples, and their other axes in the computer's order."""
    inputs = found.inputs
    if found.signal or (like and like.signal):  # a lone recording has no labels
        return inputs[None] if found.targets is None and inputs.ndim < 3 else inputs
    if transpose is None and found.file and found.file.name.lower().startswith("emnist"):
        # A computer with no recorded framing may have been trained on EMNIST as it is stored.
        transpose = like is None or like.framing is not None
        if not transpose:
            warnings.warn(
                f"{found.file}: EMNIST's images are transposed. Unless the computer was trained on "
                "them that way, give --transpose",
                stacklevel=3,
            )
    if like and inputs.size == like.inputs and found.targets is None and inputs.shape[:1] != (1,):
        inputs = inputs[None]
    if transpose:
        if inputs.ndim < 3:
            raise ValueError(f"only images can be transposed, not rows of shape {inputs.shape[1:]}")
        inputs = inputs.swapaxes(1, 2)
    shape = tuple(side for side in inputs.shape[1:] if side > 1)
    if (
        like
        and like.image_shape
        and len(shape) == len(like.image_shape) == 3
        and shape != like.image_shape
    ):
        for axes in ((0, 2, 3, 1), (0, 3, 1, 2)):  # colour planes first, or last
            if (moved := inputs.reshape(-1, *shape).transpose(axes)).shape[1:] == like.image_shape:
                return moved
    return inputs
