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
    """A context manager that makes a figure, and applies the package's style inside its block.

    Use it as `with canvas(4, 3) as (figure, ax):`. It leaves pyplot alone.

    Args:
        width: The figure's width, in inches.
        height: The figure's height, in inches.
        *grid: The numbers of rows and columns of panels. By default one panel.
        **options: Keywords of matplotlib's `Figure.subplots`, such as `sharex`, `sharey`,
            `squeeze`, `width_ratios` and `height_ratios`.

    Yields:
        The figure and its axes, which are one `Axes`, or an array of them for a grid.
    """
    with mpl.rc_context(_STYLE):
        figure = Figure((width, height), layout="constrained")
        yield figure, figure.subplots(*grid, **options)


def save(path: files.PathLike, figure: Figure) -> None:
    """Write a figure atomically, at 200 dots an inch.

    Args:
        path: The file, whose suffix names the format, such as `.png`, `.pdf` or `.svg`. Missing
            folders are made.
        figure: A matplotlib figure.

    Raises:
        ValueError: If matplotlib knows no such format.
    """
    with mpl.rc_context(_STYLE), warnings.catch_warnings(), files.atomic_write(path) as file:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=Path(path).suffix[1:], dpi=200)


def literal(name: str) -> str:
    """A user's name as a label: short, and not read as mathematics."""
    name = " ".join(name.split())
    return (name if len(name) <= 24 else name[:23] + "…").replace("$", r"\$")
