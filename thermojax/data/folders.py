"""Folders of pictures or sounds, whose subfolders name the splits and the classes."""

import os
import warnings
from collections.abc import Collection
from pathlib import Path

SPLITS = {
    "train": ("train", "training"),
    "test": ("test", "testing"),
    "validation": ("validation", "valid", "val"),
}
Suffixes = Collection[str]


class IfAny(str):
    """The name of a split that is only a preference: a source with no splits gives no warning."""


def chosen_split(wanted: str, present: Collection[str], source: object) -> str:
    """The wanted split, or with a warning the nearest. A missing validation split is an error."""
    if wanted in present:
        return wanted
    if wanted == "validation":
        raise ValueError(f"{source} has no validation split, only {', '.join(present)}")
    other = "validation" if wanted == "test" and "validation" in present else next(iter(present))
    warnings.warn(f"{source} has no {wanted} split: using its {other} split", stacklevel=2)
    return other


def paths_in(folder: Path, suffixes: Suffixes | None = None) -> list[Path]:
    """The files with these suffixes, or all, however deep they lie."""
    found: list[Path] = []
    for parent, inner, names in os.walk(folder, followlinks=True):
        here = Path(parent)
        above = {each.resolve() for each in (here, *here.parents)}  # a link may lead back up
        inner[:] = [n for n in inner if not _is_clutter(n) and (here / n).resolve() not in above]
        found += (here / name for name in names if not _is_clutter(name))
    return sorted(path for path in found if suffixes is None or path.suffix.lower() in suffixes)


def _is_clutter(name: str) -> bool:
    """What operating systems and notebooks leave beside the data."""
    return name.startswith(".") or name in ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")


def split_folders(folder: Path, suffixes: Suffixes) -> dict[str, Path]:
    """The subfolders that are splits, as opposed to classes with a name such as "train"."""
    inner = [p for p in sorted(folder.iterdir()) if p.is_dir() and not _is_clutter(p.name)]
    splits = {s: p for s, words in SPLITS.items() for p in inner if p.name.lower() in words}
    nested = any(path.parent != p for p in splits.values() for path in paths_in(p, suffixes))
    return splits if nested or len(splits) == len(inner) else {}


def labelled_files(
    source: Path, split: str, labelled: bool, suffixes: Suffixes
) -> tuple[list[Path], list[str] | None]:
    """The files of a split, and each one's class: its subfolder's name. None without subfolders."""
    if not source.is_dir():
        return [source], None
    splits = split_folders(source, suffixes)
    folder = splits[chosen_split(split, splits, source)] if splits else source
    if not (paths := paths_in(folder, suffixes)):
        raise FileNotFoundError(
            f"{folder} has no IDX files (train-images-idx3-ubyte) or pictures, sounds or series"
        )
    loose = [path for path in paths if path.parent == folder]
    if len(loose) == len(paths) or (loose and not labelled):
        return paths, None
    if loose:
        warn_unlabelled(folder, len(loose))
    paths = [path for path in paths if path.parent != folder]
    # The classes are the first level of folders at which the files part ways.
    depth = len(Path(os.path.commonpath([path.parent for path in paths])).parts)
    depth = min(depth, *(len(path.parent.parts) - 1 for path in paths))
    others = [
        p for p in paths_in(folder) if p.parent != folder and p.suffix.lower() not in suffixes
    ]
    if others and labelled:
        warnings.warn(
            f"{folder}: left out for being of another kind, like {others[0].name}: {len(others):,}",
            stacklevel=2,
        )
    return paths, [path.parts[depth] for path in paths]


def warn_unlabelled(source: object, count: int) -> None:
    warnings.warn(f"{source}: left out for having no label: {count:,}", stacklevel=2)
