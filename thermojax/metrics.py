"""How well a computer does, and at what cost in heat."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from thermojax.computer import Computer
from thermojax.data.dataset import Dataset
from thermojax.physics.clock import Clock

_Z95 = 1.959964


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
    key: Array,
    computer: Computer,
    dataset: Dataset,
    *,
    trajectories: int = 1,
    top: Sequence[int] = (2,),
    **options: Any,
) -> dict[str, Any]:
    """Score a computer whose outputs are averaged over `trajectories` runs of each row.

    `options` go to `simulate`. The result holds only JSON values, with accuracies as fractions:

    - `rows`, `trajectories`.
    - Classifiers: `top1`, and `topK` for each K in `top`; `top1_interval`, the 95% Wilson interval
      for the sample of rows; `confusion`, with a row for each true class; `class_names`.
    - Regression: `rmse` in the targets' units and `r2`, one for each output.
    - `single`: the same scores from one trajectory, as the mean over all those that were run.
    - `heat`, in kT: one trajectory's `mean`, `std`, `min`, `median` and `max`, the mean's
      `standard_error`, and `per_answer`, the mean of the sum over an answer's trajectories.
    """
    targets = computer.targets(dataset)
    if not len(dataset):
        raise ValueError("there are no rows to evaluate on")
    if min(top, default=1) < 1:
        raise ValueError(f"each K in top must be at least 1, unlike {min(top)}")
    outputs, heat = computer.sample(key, dataset.inputs, trajectories, **options)
    mean = outputs.mean(axis=0)
    result: dict[str, Any] = {"rows": len(dataset), "trajectories": trajectories}

    def scores(x: np.ndarray) -> dict[str, Any]:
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
        result["top1_interval"] = list(wilson_interval(result["top1"], len(dataset)))
        result["confusion"] = confusion.tolist()
        result["class_names"] = list(computer.schema.class_names or ())
    heat = heat.astype(float) / (float(options.get("physics", computer.physics).kT) or 1)
    statistics = "mean", "std", "min", "median", "max"
    result["heat"] = {name: float(getattr(np, name)(heat)) for name in statistics}
    result["heat"]["standard_error"] = float(heat.mean(axis=0).std() / len(dataset) ** 0.5)
    result["heat"]["per_answer"] = float(heat.sum(axis=0).mean())
    return result


def accuracy_over_time(
    key: Array, computer: Computer, dataset: Dataset, times: Sequence[float], **options: Any
) -> np.ndarray:
    """Top-1 accuracy if one trajectory were read at each of `times`, which may pass its clock's."""
    if computer.readout:
        raise ValueError("accuracy is for classifiers, and this computer predicts numbers")
    clock = Clock(max(times), options.pop("clock", computer.clock).dt)
    path = np.asarray(computer.run(key, dataset.inputs, clock=clock, save=times, **options).path)
    labels = computer.targets(dataset)
    return np.array([top_k(x[:, -computer.outputs :], labels) for x in path.swapaxes(0, 1)])
