"""Every panel of the paper's Figs. 2 and 3."""

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from thermojax.computers.computer import Computer
from thermojax.data.dataset import Dataset
from thermojax.figures.reports import TIME, decision, learning_curve
from thermojax.figures.style import BLUE, GREEN, GREY, RED, SIGNED, canvas
from thermojax.physics.model.potential import mean_kT
from thermojax.recipes import Trained, guide_biases
from thermojax.training import Teacher, guide_paths

_HISTOGRAM = {"density": True, "log": True, "histtype": "stepfilled"}


def paper_figures(key: Array, student: Trained, train: Dataset, test: Dataset) -> dict[str, Figure]:
    """Draw every panel of the paper's Figs. 2 and 3 for a trained image classifier.

    Args:
        key: The source of the noise in the runs that are plotted.
        student: The result of `recipes.train_student`, with its teacher and its history.
        train: The training pictures. The first two are shown.
        test: Labelled test pictures, all of which are run.

    Returns:
        A dictionary of matplotlib figures.

            - `fig2a_learning`: the loss, which is the Onsager-Machlup action, during training.
            - `fig2b_paths`: three units' trajectories, and the guide paths that they were trained
              on.
            - `fig2c_activations`: the teacher's activations beside the computer's final positions.
            - `fig2d_right` and `fig2e_wrong`: the outputs over time, for a typical right answer and
              a typical wrong one.
            - `fig2f_coupling_maps`: three hidden units' input weights, in the teacher and the
              computer.
            - `fig3a_couplings`: the distribution of couplings and biases, in kT.
            - `fig3b_heat`: the distribution of heat in kT, over the test set and for one picture.

    Raises:
        ValueError: If the computer was not trained by the action, from a neural-network `Teacher`.
    """
    computer, teacher = student.computer, student.teacher
    if not isinstance(teacher, Teacher) or computer.training.get("method") != "action":
        raise ValueError("the paper's figures need a computer trained by the action")
    recipe, keys = computer.training["recipe"], jax.random.split(key, 5)
    learning = learning_curve(student.history, recipe["batch_size"])
    learning.axes[0].set(ylabel=r"loss $-\ln P_\theta(\omega)$")
    outputs, heat = computer.sample(keys[0], test.inputs)
    right, wrong = _typical_digits(outputs[0], computer.targets(test))
    figures = {
        "fig2a_learning": learning,
        "fig2b_paths": _paths(keys[1], computer, teacher, train.inputs[0], recipe["guide_scale"]),
        "fig2c_activations": _activations(keys[2], computer, teacher, train.inputs[:2]),
        "fig2f_coupling_maps": _maps(computer, teacher),
        "fig3a_couplings": _couplings(computer),
        "fig3b_heat": _heat(keys[3], computer, heat[0], test.inputs[0]),
    }
    for name, row in (("fig2d_right", right), ("fig2e_wrong", wrong)):
        figures[name] = decision(keys[4], computer, test.inputs[row], computer.targets(test)[row])
    return dict(sorted(figures.items()))


def _typical_digits(outputs: np.ndarray, labels: np.ndarray) -> tuple[int, int]:
    """Rows with the median winning and losing margins, which another run will decide alike."""
    own = np.eye(outputs.shape[1], dtype=bool)[labels]
    margins = outputs[own] - np.where(own, -np.inf, outputs).max(axis=1)
    order, losers = np.argsort(margins), np.sum(margins < 0)
    return order[(losers + len(order) - 1) // 2], order[losers // 2]


def _paths(
    key: Array, computer: Computer, teacher: Teacher, raw: np.ndarray, scale: float
) -> Figure:
    biases = guide_biases(computer, teacher, computer.inputs(raw), scale)
    guide = np.asarray(guide_paths(biases, physics=computer.physics, clock=computer.clock))
    path = np.asarray(computer.run(key, raw, save="path").path)
    times, hidden = np.arange(len(path)) * computer.clock.dt, len(biases) - computer.outputs
    ranked = np.argsort(guide[-1, :hidden])  # chosen by the guide alone, not by how well they fit
    units = ranked[-1 - hidden // 4], ranked[hidden // 4], hidden + guide[-1, hidden:].argmax()
    with canvas(4.6, 2.9) as (figure, ax):
        for unit, colour in zip(units, (BLUE, RED, GREEN), strict=True):
            name = f"hidden {unit}" if unit < hidden else f"output {unit - hidden}"
            ax.plot(times, path[:, unit], color=colour, lw=1, label=name)
            ax.plot(times, guide[:, unit], "--", color=colour)
        ax.plot([], "--", color=GREY, label="their guides")
        ax.set(xlabel=TIME, ylabel="activation $x_i$", xlim=(0, times[-1]))
        ax.locator_params(axis="x", nbins=4)
        figure.legend(loc="outside upper center", ncols=4, columnspacing=1.2)
    return figure


def _activations(key: Array, computer: Computer, teacher: Teacher, raw: np.ndarray) -> Figure:
    digital = np.asarray(teacher.activations(jax.numpy.asarray(computer.inputs(raw))))
    runs = zip(jax.random.split(key, 10), np.repeat(raw, 5, axis=0), strict=True)
    finals = [computer.run(k, row, save="path").final for k, row in runs]  # compiled already
    thermal = np.reshape(finals, (2, 5, -1)).mean(axis=1)
    hidden = digital.shape[1] - computer.outputs

    def tiled(x: np.ndarray) -> np.ndarray:  # hidden units in rows of 8, a gap, then the outputs
        block = np.append(x[:hidden], np.full(-hidden % 8, np.nan)).reshape(-1, 8)
        tiles = np.full((len(block) + 2, max(computer.outputs, 8)), np.nan)
        left = (tiles.shape[1] - 8) // 2
        tiles[:-2, left : left + 8], tiles[-1, : computer.outputs] = block, x[hidden:]
        return tiles

    with canvas(6.6, 4.1, 2, 3, width_ratios=(0.6, 1, 1)) as (figure, axes):
        for ax, image in zip(axes[:, 0], raw, strict=True):
            ax.imshow(image.reshape(computer.schema.image_shape or (1, -1)), cmap="gray_r")
            ax.axis("off")
        columns = (
            (digital, "neural network", "$A_i$"),
            (thermal, "computer, mean of 5 runs", r"$x_i(t_\mathrm{f})$"),
        )
        for column, (values, title, symbol) in enumerate(columns, 1):
            reach = np.abs(values).max()
            for ax, x in zip(axes[:, column], values, strict=True):
                shown = ax.imshow(tiles := tiled(x), cmap=SIGNED, vmin=-reach, vmax=reach)
                ax.set_xticks(range(computer.outputs))
                ax.set_yticks(
                    [len(tiles) / 2 - 1.5, len(tiles) - 1],
                    ["hidden", "outputs"] if column == 1 else ["", ""],
                )
                ax.tick_params(length=0)
                ax.spines[:].set_visible(False)
            axes[0, column].set_title(title)
            figure.colorbar(shown, ax=axes[:, column], location="bottom", label=symbol, shrink=0.7)
    return figure


def _maps(computer: Computer, teacher: Teacher) -> Figure:
    rows = (
        (teacher.input_weights, "network, $w_{ij}$"),
        (-np.asarray(computer.params.input_couplings), "computer, $-J_{ij}$ ($k_\\mathrm{B}T$)"),
    )
    with canvas(5.8, 3.6, 2, 3) as (figure, axes):
        for row, (weights, label) in zip(axes, rows, strict=True):
            maps = np.asarray(weights).T[:3].reshape(3, *(computer.schema.image_shape or (1, -1)))
            reach = np.abs(maps).max()
            for ax, image in zip(row, maps, strict=True):
                shown = ax.imshow(image, cmap=SIGNED, vmin=-reach, vmax=reach)
                ax.axis("off")
            figure.colorbar(shown, ax=row, label=label, shrink=0.9)
        for unit, ax in enumerate(axes[0]):
            ax.set_title(f"hidden unit {unit}")
    return figure


def _couplings(computer: Computer) -> Figure:
    w, j, b = map(np.asarray, computer.params)
    values = np.concatenate([w.ravel(), j[np.triu_indices(len(j), 1)], b]) / mean_kT(
        computer.physics
    )
    with canvas(4.2, 2.9) as (figure, ax):
        ax.hist(values, 150, **_HISTOGRAM)
        ax.set(xlabel=r"parameter $\theta_i$ ($k_\mathrm{B}T$)", ylabel=r"$P(\theta_i)$")
        ax.set_title(f"{len(values):,} couplings and biases")
    return figure


def _heat(key: Array, computer: Computer, over_test: np.ndarray, raw: np.ndarray) -> Figure:
    over_one = computer.run(key, np.tile(raw, (len(over_test), 1))).heat
    test, one = (np.asarray(heat) / mean_kT(computer.physics) for heat in (over_test, over_one))
    with canvas(6.6, 2.9, 1, 2) as (figure, (wide, close)):
        wide.hist(test, 60, **_HISTOGRAM, color=GREEN, ec=GREEN)
        wide.axvline(one.mean(), color=BLUE, lw=1, label="the one digit")
        wide.set(title=f"{len(test):,} test digits", ylabel="$P(Q)$")
        wide.legend()
        close.hist(one, 40, **_HISTOGRAM, color=BLUE, ec=BLUE)
        close.set_title(f"one digit, {len(one):,} times")
        for ax in (wide, close):
            ax.set_xlabel(r"heat $Q$ ($k_\mathrm{B}T$)")
            ax.locator_params(axis="x", nbins=4)
    return figure
