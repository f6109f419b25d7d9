"""One way in for every kind of data."""

import importlib
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from thermojax import files
from thermojax.data import idx, pictures
from thermojax.data.dataset import MNIST_SHAPE, Dataset, Schema
from thermojax.data.named import SOURCES, load_named
from thermojax.data.streams import opened
from thermojax.data.tables import read_table

Arrays = tuple[np.ndarray, np.ndarray | None]
_NPZ_NAMES = [
    ("x", "y"),
    ("arr_0", "arr_1"),
    *itertools.product(("inputs", "images", "features", "data"), ("labels", "targets", "target")),
]


def load(
    source: files.PathLike,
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
) -> Dataset:
    """Read a data set.

    Args:
        source: `"mnist"`, `"fashion-mnist"`, `"tfds:NAME"`, a folder, or a file: IDX, `.npz`,
            `.npy`, a table, or a picture of a digit.
        split: `"train"` or `"test"`, for a source that has both.
        folder: Where a named data set's files are, if not in the cache.
        label: A table's target columns, by name or by position from 1. Found if left out.
        ignore: A table's columns to leave out.
        regression: Whether the targets are numbers to predict rather than classes.
        like: A computer's schema, to match a table's columns to its inputs.
        labelled: False to read the inputs alone.
        header: Whether a table has a header. Found if left out.
        encoding: A table's encoding, if it is neither Unicode nor Western European.
        decimal: A table's decimal mark, `"."` or `","`, if its numbers do not show it.
    """
    if split not in ("train", "test"):
        raise ValueError(f"split must be 'train' or 'test', not {split!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    regression = regression or (like is not None and like.class_names is None)
    path = Path(source)
    if source in SOURCES:
        dataset = load_named(str(source), split, None if folder is None else Path(folder))
    elif (arrays := _read_arrays(source, split, folder)) is not None:
        inputs, targets = arrays
        if labelled and targets is None:
            raise ValueError(f"{source} has no labels")
        try:
            dataset = Dataset.from_arrays(
                inputs, targets if labelled else None, regression=regression
            )
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from error
    else:
        dataset = read_table(
            path,
            labels=_strings(label),
            ignore=_strings(ignore),
            regression=regression,
            like=like,
            labelled=labelled,
            header=header,
            encoding=encoding,
            decimal=decimal,
        )
    if like is not None and like.inputs != dataset.schema.inputs:
        raise ValueError(
            f"the computer has {like.inputs} inputs, but {source} has {dataset.schema.inputs}"
        )
    return dataset if labelled else replace(dataset, targets=None)


def _strings(columns: str | int | Sequence[str | int]) -> list[str]:
    return [str(c) for c in ([columns] if isinstance(columns, str | int) else columns)]


def _read_arrays(source: files.PathLike, split: str, folder: Any) -> Arrays | None:
    """Inputs and targets from any source but a table, which is what is left."""
    if str(source).startswith("tfds:"):
        return _read_tfds(str(source).removeprefix("tfds:"), split, folder)
    path = Path(source)
    if not path.exists():
        raise FileNotFoundError(
            f"{source} is neither a file, a folder nor a data set ({', '.join(SOURCES)}, tfds:NAME)"
        )
    if path.is_dir():
        return _read_folder(path, split)
    if path.suffix.lower() in pictures.SUFFIXES:
        return pictures.read_picture(path).reshape(1, *MNIST_SHAPE), None
    with opened(path) as file:
        start = file.read(8)
    if idx.is_idx(start) or path.name.endswith(("ubyte", "ubyte.gz")):
        return _read_idx(path, idx.labels_beside(path))
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".pkl", ".pickle", ".pt"):
        raise ValueError(f"{path}: {path.suffix} files are not read; save it as CSV or .npz")
    if start.startswith(b"PK\x03\x04") or path.suffix.lower() == ".npz":
        return _read_npz(path, split)
    if start.startswith(b"\x93NUMPY"):
        with path.open("rb") as array:
            return files.read_npy(array, path.stat().st_size, path), None
    return None


def _read_idx(images: Path, labels: Path | None) -> Arrays:
    inputs = idx.read_idx(images)
    if inputs.ndim == 1:
        raise ValueError(f"{images} holds labels: give the file of images, or their folder")
    return inputs, idx.read_idx(labels) if labels else None


def _splits(wanted: str, present: list[str], source: Path) -> str:
    """The wanted split, or with a warning the only one there is."""
    if wanted not in present:
        warnings.warn(f"{source} has no {wanted} split: using its {present[0]} split", stacklevel=2)
    return wanted if wanted in present else present[0]


def _read_folder(folder: Path, split: str) -> Arrays:
    """IDX files; or else pictures, labelled by the subfolders they are in."""
    found = {s: path for s in ("train", "test") if (path := idx.find(folder, s, "images"))}
    if found:
        split = _splits(split, list(found), folder)
        return _read_idx(found[split], idx.find(folder, split, "labels"))
    if not (paths := pictures.paths_in(folder)):
        raise FileNotFoundError(f"{folder} has no IDX files (train-images-idx3-ubyte) or pictures")
    labels = [path.parent.name for path in paths]
    nested = all(path.parent != folder for path in paths)
    return np.stack([pictures.read_picture(p) for p in paths]), np.array(labels) if nested else None


def _read_npz(path: Path, split: str) -> Arrays:
    arrays = {name.lower(): array for name, array in files.read_npz(path).items()}
    pairs = {
        each: (form.format(x, each), form.format(y, each))
        for each in ("train", "test")
        for form in ("{0}_{1}", "{1}_{0}")
        for x, y in _NPZ_NAMES
        if form.format(x, each) in arrays and form.format(y, each) in arrays
    }
    if pairs:
        x, y = pairs[_splits(split, list(pairs), path)]
        return arrays[x], arrays[y]
    for x, y in sorted(_NPZ_NAMES, key=lambda pair: pair[1] not in arrays):
        if x in arrays:
            return arrays[x], arrays.get(y)
    if len(arrays) == 1:
        return arrays.popitem()[1], None
    raise ValueError(
        f"{path} holds {', '.join(arrays) or 'no arrays'}: name the arrays x and y, "
        "or x_train, y_train, x_test and y_test"
    )


def _read_tfds(name: str, split: str, folder: Any) -> Arrays:
    try:
        tfds = importlib.import_module("tensorflow_datasets")
    except ImportError as error:
        raise ValueError("tfds:NAME needs the tfds extra: pip install '.[tfds]'") from error
    try:
        builder = tfds.builder(name, data_dir=folder)
    except tfds.core.registered.DatasetNotFoundError as error:
        raise ValueError(f"TensorFlow Datasets has no data set {name!r}") from error
    if not builder.is_prepared():
        builder.download_and_prepare()
    info = builder.info
    if not info.supervised_keys:
        raise ValueError(f"tfds:{name} does not say which features are its inputs and labels")
    split = _splits(split, list(info.splits), Path(f"tfds:{name}"))
    whole = builder.as_dataset(split=split, batch_size=-1, as_supervised=True)
    inputs, labels = tfds.as_numpy(whole)
    if isinstance(inputs, dict):  # a table: one feature per column
        inputs = np.column_stack([inputs[column] for column in sorted(inputs)])
    names = getattr(info.features[info.supervised_keys[1]], "names", None)
    return inputs, np.array(names)[labels] if names else labels
