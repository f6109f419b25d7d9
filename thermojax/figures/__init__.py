"""Plots, as matplotlib figures. Nothing here touches pyplot or the global style."""

from thermojax.figures.paper import paper_figures
from thermojax.figures.reports import (
    confusion,
    decision,
    learning_curve,
    parity,
    sheet,
    stress_curves,
)
from thermojax.figures.style import canvas, save

__all__ = [
    "canvas",
    "confusion",
    "decision",
    "learning_curve",
    "paper_figures",
    "parity",
    "save",
    "sheet",
    "stress_curves",
]
