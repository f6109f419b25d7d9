"""The look that all figures share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib as mpl
from jaxtyping import PyTree
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from thermojax import files

# Okabe and Ito's colours, which stay apart in colour-blind eyes.
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PINK, GREY = "#E69F00", "#CC79A7", "#999999"
SIGNED = "RdBu"  # blue is positive, as in the paper
_STYLE: PyTree = {
    "axes.prop_cycle": cycler(color=[BLUE, RED, GREEN, ORANGE, PINK, GREY]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
}


@contextmanager
def canvas(
    width: float, height: float, *grid: int, **options: PyTree
) -> Iterator[tuple[Figure, PyTree]]:
    """A figure, sized in inches, and its `subplots(*grid, **options)`, in the house style."""
    with mpl.rc_context(_STYLE):
        figure = Figure((width, height), layout="constrained")
        yield figure, figure.subplots(*grid, **options)


def save(path: files.PathLike, figure: Figure) -> None:
    """Write a figure atomically, in the format that its suffix names."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings(), files.atomic_write(path) as file:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=Path(path).suffix[1:], dpi=200)


def literal(name: str) -> str:
    """A user's name as a label: short, and not read as mathematics."""
    name = " ".join(name.split())
    return (name if len(name) <= 24 else name[:23] + "…").replace("$", r"\$")
