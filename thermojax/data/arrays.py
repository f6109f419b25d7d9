"""Examples that come as arrays: IDX and NumPy files, pictures, signals, TensorFlow Datasets."""

import importlib
import itertools
import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thermojax import files
from thermojax.data import folders, idx, pictures, series, sounds
from thermojax.data.folders import SPLITS, chosen_split, warn_unlabelled
from thermojax.data.schema import Schema
from thermojax.plumbing.progress import counted

_NPZ_NAMES = [
    ("x", "y"),
    ("arr_0", "arr_1"),
    *itertools.product(("inputs", "images", "features", "data"), ("labels", "targets", "target")),
]


class Arrays(NamedTuple):
    inputs: np.ndarray
    targets: np.ndarray | None
    training: np.ndarray | None = None  # the same file's training inputs, which set the scale
    framing: str | None = None
    file: Path | None = None
    has_splits: bool = False  # whether the source had several parts to choose from
    signal: bool | None = None
    rate: float | None = None
    regression: bool = False


def read_idx(images: Path, labels: Path | None) -> Arrays:
    inputs = idx.read_idx(images)
    if inputs.ndim == 1:
        raise ValueError(f"{images} holds labels: give the file of images, or their folder")
    targets = idx.read_idx(labels) if labels else None
    if targets is not None and targets.shape[1:] == (8,) and targets.max() > 1:
        targets = targets[:, 0]  # QMNIST follows each label with its writer and source
    return Arrays(inputs, targets, file=images)


def read_numpy(path: Path, split: str) -> Arrays:
    """An `.npz` or `.npy` file. A lone array of images may have its labels in a file beside it."""
    arrays = _arrays_in(path)
    pairs = {
        each: (form.format(x, word), form.format(y, word))
        for each, words in SPLITS.items()
        for word, form, (x, y) in itertools.product(words, ("{0}_{1}", "{1}_{0}"), _NPZ_NAMES)
        if form.format(x, word) in arrays and form.format(y, word) in arrays
    }
    if pairs:
        x, y = pairs[chosen_split(split, pairs, path)]
        training = arrays[pairs["train"][0]] if "train" in pairs else None
        return Arrays(arrays[x], arrays[y], training, has_splits=True)
    if len(arrays) == 1:
        beside = path.with_name(re.sub(r"im(g|age)s", "labels", path.name))
        labels = _arrays_in(beside).popitem()[1] if beside != path and beside.is_file() else None
        return Arrays(arrays.popitem()[1], labels)
    for x, y in sorted(_NPZ_NAMES, key=lambda pair: pair[1] not in arrays):
        if x in arrays:
            return Arrays(arrays[x], arrays.get(y))
    raise ValueError(
        f"{path} holds {', '.join(arrays) or 'no arrays'}: name the arrays x and y, "
        "or x_train, y_train, x_test and y_test"
    )


def _arrays_in(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        if file.peek(6).startswith(b"\x93NUMPY"):
            return {"x": files.read_npy(file, path.stat().st_size, path)}
    return {name.lower(): array for name, array in files.read_npz(path).items()}


def find_arrays(folder: Path, split: str) -> Arrays | None:
    """A split from a folder of IDX files, or of pairs like `train-imgs.npz`, `-labels.npz`."""
    if found := {s: path for s in ("train", "test") if (path := idx.find(folder, s, "images"))}:
        split = chosen_split(split, found, folder)
        return read_idx(found[split], idx.find(folder, split, "labels"))._replace(has_splits=True)
    for each, words in SPLITS.items():
        name = re.compile(rf"(.*[-_])?({'|'.join(words)})[-_]im(g|age)s\.np[yz]")
        paths = sorted(path for path in folder.iterdir() if name.fullmatch(path.name))
        if len(paths) > 1:
            names = ", ".join(path.name for path in paths)
            raise ValueError(f"{folder} holds several data sets ({names}): name one of them")
        found |= dict.fromkeys([each], paths[0]) if paths else {}
    if not found:
        return None
    return read_numpy(found[chosen_split(split, found, folder)], split)._replace(has_splits=True)


def read_pictures(
    source: Path,
    split: str,
    labelled: bool,
    like: Schema | None,
    framing: str | None,
    size: int | None,
) -> Arrays:
    picture_files = partial(folders.labelled_files, source, suffixes=pictures.SUFFIXES)
    paths, labels = picture_files(split, labelled)
    splits = folders.split_folders(source, pictures.SUFFIXES) if source.is_dir() else {}
    if like is None:  # every split is read as the training split is
        trained = "train" in splits and split != "train"
        like = pictures.choose_format(
            *(picture_files("train", False) if trained else (paths, labels)), framing, size
        )
    elif framing:
        like = Schema(like.inputs, image_shape=like.image_shape, framing=framing)
    inputs = np.stack(counted(partial(pictures.read_picture, like=like), paths, "reading"))
    targets = None if labels is None else np.array(labels)
    return Arrays(inputs, targets, framing=like.framing, has_splits=bool(splits))


def read_tfds(name: str, split: str, folder: files.PathLike | None, labelled: bool) -> Arrays:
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
    split = chosen_split(split, list(info.splits), f"tfds:{name}")
    whole = builder.as_dataset(split=split, batch_size=-1, as_supervised=True)
    inputs, labels = tfds.as_numpy(whole)
    if isinstance(inputs, dict):  # a table: one feature per column
        inputs = np.column_stack([inputs[column] for column in sorted(inputs)])
    feature = info.features[info.supervised_keys[1]]
    if labelled and isinstance(feature, tfds.features.ClassLabel):
        if not (known := labels >= 0).any():
            raise ValueError(f"the {split} split of tfds:{name} has no labels: choose another")
        if not known.all():
            warn_unlabelled(f"tfds:{name}", int(np.sum(~known)))
        inputs, labels = inputs[known], labels[known]
        labels = np.array(feature.names)[labels] if feature.names else labels
    return Arrays(inputs, labels, has_splits=True)


def read_signals(
    source: Path, split: str, labelled: bool, like: Schema | None, rate: float | None
) -> Arrays | None:
    """A `.ts` file, a sound, or a folder of either. None if it is something else."""
    pair = {}
    if source.is_dir():
        pair = {s: path for s in SPLITS for path in sorted(source.glob(f"*_{s.upper()}.ts"))[:1]}
        source = pair[chosen_split(split, pair, source)] if pair else source
    if series.is_series_file(source):
        inputs, targets, regression = series.read_series(source)
        return Arrays(inputs, targets, signal=True, regression=regression, has_splits=bool(pair))
    heard, seen = (folders.paths_in(source, kind.SUFFIXES) for kind in (sounds, pictures))
    if len(heard) <= len(seen) and source.suffix.lower() not in sounds.SUFFIXES:
        return None
    paths, labels = folders.labelled_files(source, split, labelled, sounds.SUFFIXES)
    inputs, rate = sounds.read_sounds(paths, like, rate)
    targets = None if labels is None else np.array(labels)
    has_splits = source.is_dir() and bool(folders.split_folders(source, sounds.SUFFIXES))
    return Arrays(inputs, targets, signal=True, rate=rate, has_splits=has_splits)
