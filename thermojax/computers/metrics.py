"""How well a computer does, and at what cost in heat and work."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.computers import starts
from thermojax.computers.computer import Computer, check_computer, trajectory_keys
from thermojax.computers.starts.never_reset import shuffled
from thermojax.data.dataset import Dataset, check_dataset
from thermojax.files import Json
from thermojax.physics.model.potential import Physics, mean_kT
from thermojax.plumbing import progress
from thermojax.plumbing.shapes import Key

_SCALE_POWERS = -6.0, 6.0  # the range of the logarithm of the softmax's scale
_HALVINGS = 24  # bisections of that range, which give the scale to a part in a million
_Z95 = 1.959964


class Measured(NamedTuple):
    """Each run's outputs, and its heat and work in kT."""

    outputs: Float[np.ndarray, "runs rows outputs"]
    heat: Float[np.ndarray, "runs rows"]
    work: Float[np.ndarray, "runs rows"]


def top_k(outputs: ArrayLike, labels: ArrayLike, k: int = 1) -> float:
    """The share of rows whose label is among the `k` most positive outputs; ties go to the first.

    >>> top_k([[0.1, 0.9, 0.5], [0.8, 0.1, 0.3]], [2, 0], k=1)
    0.5
    """
    best = np.argsort(-np.asarray(outputs), axis=-1, kind="stable")[..., :k]
    return float((best == np.asarray(labels)[:, None]).any(axis=-1).mean())


def wilson_interval(share: float, count: int) -> tuple[float, float]:
    """The 95% confidence interval of a proportion."""
    weight = _Z95**2 / count
    centre, half = share + weight / 2, np.sqrt(weight * share * (1 - share) + weight**2 / 4)
    return max(float(centre - half) / (1 + weight), 0), min(float(centre + half) / (1 + weight), 1)


def evaluate(
    key: Key,
    computer: Computer,
    dataset: Dataset,
    *,
    trajectories: int = 1,
    top: Sequence[int] = (2,),
    start: str | None = None,
    **options: PyTree,
) -> Json:
    """Score a computer on labelled data, and measure the heat and work of its answers.

    Args:
        key: The source of all noise.
        computer: A classifier or a regressor.
        dataset: Raw, labelled examples.
        trajectories: How many runs of each row are averaged to make one answer. By default 1.
        top: Each K for which to report the top-K accuracy, besides top-1. By default `(2,)`.
        start: How each answer begins: at `"zero"`; in equilibrium, either `"uncoupled"` and
            unbiased, or `"thermal"` with only the input off; or where the last answer left off, in
            a `"stream"` of the shuffled rows. The default is what the computer was built for. A
            computer with no fade of its own switches its input at once.
        **options: Settings of the simulation: `physics` and `clock` (by default the computer's),
            `integrator`, `noise` and `mesh`. A computer that is reset also takes the initial state
            `x0` and `v0`; a stream takes `fade`, `lanes`, `warm_up` and `pace`; and one for signals
            takes `x0`, `period` and `tail`.

    Returns:
        A dictionary of JSON values, with accuracies as fractions.

            - `rows`, `trajectories` and `start`: what was run.
            - For classifiers: `top1`, and `topK` for each K in `top`; `top1_interval`, the 95%
              Wilson interval for the sample of rows; `confusion`, with a row for each true class
              and a column for each answer; `class_names`; `recall`, the share of each class that is
              found, or None for an absent one; `baseline`, the score of always guessing the
              commonest class.
            - For regression: `rmse` in the targets' units and `r2`, one for each output. R² is None
              for a target that never varies.
            - `single`: the accuracies, or `rmse` and `r2`, of one trajectory, over all that were
              run.
            - `heat`, in kT: one trajectory's `mean`, `std`, `min`, `median` and `max`, the mean's
              `standard_error`, and `per_answer`, the mean of the sum over an answer's trajectories.
            - `work`, in kT: the same statistics, and in words what it `counts`.

    Raises:
        ValueError: If the data are empty, unlabelled or do not fit the computer; if `trajectories`
            or a K is below 1; if the start is unknown; or for `books=True` or a `Generator`.
        TypeError: If `computer` is no `Computer`, or `dataset` no `Dataset`.
        DivergenceError: If a trajectory blows up.
    """
    check_computer(computer)
    check_dataset(dataset)
    begin = (computer.starting(start) if start else computer).start
    dataset = begin.in_fair_order(key, dataset)
    targets = computer.targets(dataset)
    if not len(dataset):
        raise ValueError("there are no rows to evaluate on")
    if min(top, default=1) < 1:
        raise ValueError(f"each K in top must be at least 1, unlike {min(top)}")
    if options.get("books"):
        raise ValueError("evaluate sums up whole answers: for books, use Computer.run")
    measured = measure(key, computer, dataset.inputs, trajectories, begin, options)
    physics = options.get("physics", computer.physics)
    return summed_up(computer, targets, measured, begin, physics, top)


def summed_up(
    computer: Computer,
    targets: np.ndarray,
    measured: Measured,
    begin: starts.Start,
    physics: Physics,
    top: Sequence[int] = (2,),
) -> Json:
    """The result of `evaluate`, from its runs."""
    outputs, heat, work = measured
    trajectories, rows = heat.shape
    mean = outputs.mean(axis=0)
    result: Json = {"rows": rows, "trajectories": trajectories, "start": begin.name}

    def scores(x: np.ndarray) -> Json:
        if computer.readout is None:
            return {f"top{k}": top_k(x, targets, k) for k in (1, *top)}
        error = ((x - targets) ** 2).reshape(-1, computer.outputs).mean(axis=0, dtype=float)
        spread = targets.var(axis=0, dtype=float)
        return {
            "rmse": (np.sqrt(error) * computer.readout.std).tolist(),
            "r2": [float(1 - e / s) if s else None for e, s in zip(error, spread, strict=True)],
        }

    result |= scores(mean) | {"single": scores(outputs)}
    if computer.readout is None:
        confusion = np.zeros((computer.outputs,) * 2, int)
        np.add.at(confusion, (targets, mean.argmax(axis=-1)), 1)
        result["top1_interval"] = list(wilson_interval(result["top1"], rows))
        result["confusion"] = confusion.tolist()
        counts = confusion.sum(axis=1).tolist()
        result["baseline"] = max(counts) / rows
        result["recall"] = [int(confusion[i, i]) / n if n else None for i, n in enumerate(counts)]
        result["class_names"] = list(computer.schema.class_names or ())
    heat_error, work_error = begin.standard_errors(heat, work)
    counts = begin.counts_with(physics)
    result["heat"] = _summary(heat, heat_error)
    result["work"] = _summary(work, work_error) | {"counts": counts}
    return result


def warn_if_guessing(scores: Json, distinct_rows: int, which: str) -> None:
    """Warn if a result of `evaluate`, on the rows that `which` names, could be luck.

    A guess finds one in K of each class on average, however unequal the K classes are. So the
    test is of the mean recall. In regression, R² is zero for a guess of the mean.
    """
    if "recall" in scores:
        counts = np.sum(scores["confusion"], axis=1) * min(distinct_rows / scores["rows"], 1)
        recalls = [recall for recall in scores["recall"] if recall is not None]
        chance = 1 / len(scores["recall"])
        error = np.sqrt(chance * (1 - chance) * np.sum(1 / counts[counts > 0])) / len(recalls)
        guessing = np.mean(recalls) < min(chance + _Z95 * error, 1)
        found = f"it finds {np.mean(recalls):.0%} of each class on average, by chance {chance:.0%}"
    else:
        best = max((r2 for r2 in scores["r2"] if r2 is not None), default=1)
        guessing, found = best <= 0, f"its R² is {best:.2f}"
    if guessing:
        warnings.warn(
            f"the trained computer is no better than guessing, as far as {which} can tell: "
            f"{found}. Try a larger heat budget, more epochs or more rows, and check that the "
            "inputs tell the targets",
            stacklevel=3,
        )


def measure(
    key: Key,
    computer: Computer,
    raw: np.ndarray,
    trajectories: int,
    start: starts.Start,
    options: Json,
) -> Measured:
    """Run each row `trajectories` times."""
    inputs = jnp.asarray(computer.inputs(raw))
    options = {"physics": computer.physics, "clock": computer.clock, **options}

    def one(key: Key) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with computer._blaming(inputs):
            run, work = start.cycle(key, computer.params, inputs, **options)
        outputs = np.asarray(run.final)[:, -computer.outputs :].copy()
        return outputs, np.asarray(run.heat), np.asarray(work)

    parts = progress.counted(one, trajectory_keys(key, trajectories), "scoring")
    outputs, heats, works = (np.stack(part) for part in zip(*parts, strict=True))
    kT = mean_kT(options["physics"]) or 1
    return Measured(outputs, heats.astype(float) / kT, works.astype(float) / kT)


def _summary(values: Float[np.ndarray, "runs rows"], error: float | None) -> Json:
    """Statistics of an energy."""
    statistics = "mean", "std", "min", "median", "max"
    found: Json = {name: float(getattr(np, name)(values)) for name in statistics}
    return found | {"standard_error": error, "per_answer": float(values.sum(axis=0).mean())}


def with_probabilities(key: Key, computer: Computer, held_out: Dataset) -> Computer:
    """Calibrate a classifier's `probabilities` on rows that it was not trained on.

    This is temperature scaling: the outputs are multiplied by the one factor that makes the labels
    most likely under a softmax. One factor is found for a single trajectory, and one for the mean
    of ten. The labels are smoothed by 1/(rows + 2), so that a few rows without a mistake do not
    make the classifier certain.

    Args:
        key: The source of all noise.
        computer: A classifier.
        held_out: Raw, labelled examples. At most 5,000 rows, or 256 recordings, are used.

    Returns:
        The same computer, with its `softmax_scales` set.

    Raises:
        ValueError: If the computer is no classifier, or the data are empty, unlabelled or do not
            fit it.
        DivergenceError: If a trajectory blows up.
    """
    check_computer(computer)
    if computer.readout or not len(held_out):
        raise ValueError("calibrating probabilities needs a classifier, and at least one row")
    fewest, most = computer.start.few_rows, computer.start.many_rows
    held_out = computer.start.in_fair_order(key, held_out)
    if len(held_out) > most:
        held_out = shuffled(key, held_out)[:most]
    labels, doubt = computer.targets(held_out), 1 / (len(held_out) + 2)
    wanted = np.eye(computer.outputs)[labels] * (1 - doubt) + doubt / computer.outputs
    rows = held_out.inputs[
        np.arange(max(len(held_out), fewest)) % len(held_out)
    ]  # a small set is repeated, to average over more noise
    wanted = np.resize(wanted, (len(rows), computer.outputs))
    outputs = computer.sample(key, rows, 10)[0].astype(float)
    one, ten = (_best_scale(x, wanted) for x in (outputs, outputs.mean(axis=0)))
    return replace(computer, softmax_scales=(one, ten))


def _best_scale(
    outputs: Float[np.ndarray, "... rows classes"], wanted: Float[np.ndarray, "rows classes"]
) -> float:
    """The factor with the least cross-entropy, by bisection, since that is convex in it."""
    x = (outputs - outputs.max(axis=-1, keepdims=True)) / outputs.std()
    low, high = _SCALE_POWERS
    for _ in range(_HALVINGS):
        power = (low + high) / 2
        odds = np.exp(np.exp(power) * x)
        slope = np.sum((odds / odds.sum(axis=-1, keepdims=True) - wanted) * x)
        low, high = (low, power) if slope > 0 else (power, high)
    return float(np.exp(power) / outputs.std())


def accuracy_over_time(
    key: Key, computer: Computer, dataset: Dataset, times: Sequence[float], **options: PyTree
) -> np.ndarray:
    """A classifier's top-1 accuracy against the time at which it is read.

    Each row has one trajectory. A stream classifier is read within each period of a stream of the
    shuffled rows.

    Args:
        key: The source of all noise.
        computer: A classifier that does not take signals.
        dataset: Raw, labelled examples.
        times: The observation times, each a multiple of the step. They may pass the clock's
            duration, except in a stream, where they count from the start of a period.
        **options: Settings of the simulation: `physics` (by default the computer's), `clock` (of
            which only the step is used), `integrator`, `noise` and `mesh`. A computer that is reset
            also takes the initial state `x0` and `v0`, and a stream `fade`, `lanes`, `warm_up` and
            `pace`.

    Returns:
        The fraction of rows that are answered correctly at each time, `(len(times),)`.

    Raises:
        ValueError: If the computer is a regressor or takes signals, the data do not fit it, or a
            time is no multiple of the step or lies outside the run.
        DivergenceError: If a trajectory blows up.
    """
    check_computer(computer)
    if computer.readout:
        raise ValueError("accuracy is for classifiers, and this computer predicts numbers")
    dt = options.pop("clock", computer.clock).dt
    clock = computer.start.clock_to_watch(computer.clock.duration, dt, max(times))
    dataset = computer.start.in_fair_order(key, dataset)
    path = np.asarray(computer.run(key, dataset.inputs, clock=clock, save=times, **options).path)
    labels = computer.targets(dataset)
    return np.array([top_k(x[:, -computer.outputs :], labels) for x in path.swapaxes(0, 1)])
