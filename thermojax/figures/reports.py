"""Figures for any computer."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import singledispatch

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from thermojax.computers.computer import Computer
from thermojax.computers.generator import tiled
from thermojax.computers.starts import Listening, Start
from thermojax.data.schema import MNIST_SHAPE
from thermojax.figures.hearing import hearing
from thermojax.figures.style import BLUE, GREEN, GREY, RED, canvas, literal
from thermojax.files import Json
from thermojax.plumbing.shapes import Key

TIME = r"time $t$ ($\mu^{-1}$)"


def learning_curve(history: Sequence[Mapping[str, float]], batch_size: int = 1) -> Figure:
    """Plot the loss against the number of training trajectories, and the accuracy if monitored.

    Args:
        history: One or more training reports, such as `Trained.history`. Each has a `step` and a
            `loss`, and perhaps `top1`.
        batch_size: The trajectories in one step, by which `step` is multiplied. By default 1.

    Returns:
        A matplotlib figure, with a second panel if the reports have `top1`.
    """
    seen = [batch_size * row["step"] for row in history]
    monitored = "top1" in history[0]
    height, rows = (3.8, 2) if monitored else (2.2, 1)
    with canvas(4.2, height, rows, 1, sharex=True, squeeze=False) as (figure, axes):
        axes[0, 0].plot(seen, [row["loss"] for row in history], ".-")
        axes[0, 0].set(ylabel="loss")
        if monitored:
            axes[1, 0].plot(seen, [row["top1"] for row in history], ".-", color=GREEN)
            axes[1, 0].set(ylabel="accuracy")
            axes[1, 0].yaxis.set_major_formatter(PercentFormatter(1))
        axes[-1, 0].set(xlabel="training trajectories $n$", xlim=(0, None))
        axes[-1, 0].ticklabel_format(axis="x", scilimits=(0, 4), useMathText=True)
        figure.align_ylabels()
    return figure


def confusion(metrics: Json) -> Figure:
    """Plot a classifier's confusion matrix, with a row for each true class.

    Args:
        metrics: The result of `thermojax.evaluate`, with `confusion`, `class_names` and `top1`.

    Returns:
        A matplotlib figure, shaded by each cell's share of its row. Counts are printed for up to 15
            classes, and names for up to 30.
    """
    counts, names = np.array(metrics["confusion"]), [literal(n) for n in metrics["class_names"]]
    share = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    with canvas(4.8, 4.6) as (figure, ax):
        ax.imshow(share, cmap="Blues", vmin=0, vmax=1)
        guessing = counts.sum(axis=1).max() / counts.sum()
        title = f"top-1 {metrics['top1']:.1%}; always guessing {guessing:.1%}"
        ax.set(xlabel="answer", ylabel="true class", title=title)
        if len(names) <= 30:
            slant = {"rotation": 45, "ha": "right"} if max(map(len, names)) > 3 else {}
            ax.set_xticks(range(len(names)), names, **slant)
            ax.set_yticks(range(len(names)), names)
        for i, j in np.argwhere(counts) if len(names) <= 15 else ():
            colour = "white" if share[i, j] > 0.5 else "black"
            ax.text(j, i, counts[i, j], ha="center", va="center", color=colour, size=7)
    return figure


def parity(targets: np.ndarray, predictions: np.ndarray) -> Figure:
    """Plot regression answers against their targets, with the line on which they would be equal.

    Args:
        targets: The true values, `(rows, outputs)`.
        predictions: The answers, `(rows, outputs)`, in the same units.

    Returns:
        A matplotlib figure, with a panel for each of the first four outputs.
    """
    count = min(targets.shape[1], 4)
    with canvas(3.2 * count, 3.2, 1, count, squeeze=False) as (figure, axes):
        for i, ax in enumerate(axes[0]):
            ax.axline((targets[0, i],) * 2, slope=1, color=GREY, lw=1)
            ax.plot(targets[:, i], predictions[:, i], ".", ms=4, alpha=0.6)
            ax.set(xlabel=f"target {i + 1}", ylabel="answer")
    return figure


def sheet(images: ArrayLike, columns: int | None = None) -> Figure:
    """Plot grey pictures side by side in a grid.

    Args:
        images: `(count, height, width)`, from 0 (black) to 255 (white).
        columns: The number of pictures in a row. By default about √count.

    Returns:
        A matplotlib figure.
    """
    whole = tiled(np.asarray(images), columns)
    with canvas(4.2, 4.2 * len(whole) / whole.shape[1]) as (figure, ax):
        ax.imshow(whole, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
        ax.axis("off")
    return figure


def decision(key: Key, computer: Computer, image: ArrayLike, label: int | None = None) -> Figure:
    """Plot one picture or recording, and a classifier's outputs along one trajectory for it.

    Args:
        key: The source of the noise.
        computer: A classifier of pictures or of signals.
        image: One raw picture, flat or in its own shape; or one recording, `(time,)` or
            `(time, channels)`.
        label: The index of the correct output, so that a wrong answer is marked. By default None.

    Returns:
        A matplotlib figure. For a recording it also shows some of the resonators, if there are any.

    Raises:
        ValueError: If the computer takes neither pictures nor signals, or the example does not fit.
    """
    return _decision(computer.start, key, computer, image, label)


@singledispatch
def _decision(
    _: Start, key: Key, computer: Computer, image: ArrayLike, label: int | None
) -> Figure:
    if computer.schema.image_shape is None and np.size(image) != math.prod(MNIST_SHAPE):
        raise ValueError(
            "this figure is of a picture or a recording, and the computer takes neither"
        )
    names = [literal(name) for name in computer.schema.class_names or ()]
    path = np.asarray(computer.run(key, np.ravel(image), save="path").path)[:, -computer.outputs :]
    times = np.arange(len(path)) * computer.clock.dt
    answer, second = np.argsort(-path[-1])[:2]
    wrong = label is not None and int(label) != int(answer)
    colours = {answer: RED, label: BLUE} if wrong else {answer: BLUE, second: GREEN}
    with canvas(6, 2.5, 1, 2, width_ratios=(1, 2.4)) as (figure, (picture, ax)):
        picture.imshow(np.reshape(image, computer.schema.image_shape or MNIST_SHAPE), cmap="gray_r")
        picture.set_title("input" if label is None else f"input: {names[label]}")
        picture.axis("off")
        ax.plot(times, path, color=GREY, lw=0.7, alpha=0.7)
        for unit, colour in colours.items():
            assert unit is not None
            ax.plot(times, path[:, unit], color=colour, label=f"output {names[unit]}")
        ax.plot([], color=GREY, lw=0.7, label="the others")
        ax.set(xlabel=TIME, ylabel="output $x_i$", xlim=(0, times[-1]))
        ax.locator_params(axis="x", nbins=4)
        ax.set_title(f"answer: {names[answer]}" + " (wrong)" * wrong)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.2)
    return figure


_decision.register(Listening, hearing)


def stress_curves(report: Json) -> Figure:
    """Plot each chip's score, and the mean heat in kT, against the level of each imperfection.

    Args:
        report: The result of `hardware.stress`.

    Returns:
        A matplotlib figure, with a panel for each imperfection.
    """
    groups = [
        (n, list(g)) for n, g in itertools.groupby(report["results"], lambda r: r["imperfection"])
    ]
    score, base = report.get("score", "top1"), "line" if "line" in report else "perfect"
    label = f"{'accuracy' if score == 'top1' else 'R²'} (dots: chips)"
    columns = min(len(groups), 5)
    rows = math.ceil(len(groups) / columns)
    size = 1.5 + 2.3 * columns, 0.7 + 2.1 * rows
    with canvas(*size, rows, columns, sharey=True, squeeze=False) as (figure, axes):
        for ax, (name, results) in zip(axes.flat, groups, strict=False):
            cases = [report[base], *results]
            ax.axhline(report["threshold"], color=GREY, ls=":", label="yield threshold")
            ax.plot([case[f"{score}_by_chip"] for case in cases], ".", color=BLUE, alpha=0.3)
            ax.plot([case[score] for case in cases], color=BLUE, label=label)
            ax.set_xticks(range(len(cases)), [base, *(f"{r['level']:g}" for r in results)])
            ax.set_xlabel(name.replace("_", " "))
            if score == "top1":
                ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            ax.plot([], color=RED, ls="--", label="heat, in kT (right)")
            heat = ax.twinx()
            heat.plot([np.nan if c["heat"] is None else c["heat"] for c in cases], "--", color=RED)
            heat.set_ylim(0, 2 * max(abs(report["perfect"]["heat"]), 1))
            last = ax in axes[:, -1] or name == groups[-1][0]
            heat.tick_params(colors=RED, right=last, labelright=last)
        for ax in axes.flat[len(groups) :]:
            ax.axis("off")
        entries = axes[0, 0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=min(columns, 3))
    return figure
