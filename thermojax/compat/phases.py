"""Recipes whose checkpoints were begun in format 1."""

from pathlib import Path

from thermojax.compat.checkpoints import version_of
from thermojax.files import PathLike


def began_in_format_1(checkpoints: PathLike | None) -> bool:
    """Whether this folder's checkpoints are in format 1.

    Such a run is finished as it began: in the computer's own units, with a fixed heat penalty.
    """
    names = ("teacher", "student", "pathwise") if checkpoints is not None else ()
    paths = [Path(checkpoints or "", f"{name}.npz") for name in names]
    return any(path.exists() and version_of(path) == 1 for path in paths)
