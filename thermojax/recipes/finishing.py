"""The end of every recipe: the computer is run as it will be used, checked, and given a record."""

import dataclasses
import json
import warnings

from jaxtyping import PyTree

from thermojax.computers.computer import Computer
from thermojax.computers.metrics import evaluate, warn_if_guessing
from thermojax.data.dataset import Dataset
from thermojax.files import Json, to_json
from thermojax.physics.engine.faults import DivergenceError
from thermojax.plumbing.shapes import Key
from thermojax.recipes.phases import sample_of

_SHORTER_STEPS = 4, 16, 64  # the divisors of dt that are tried in turn
_BEYOND_LUCK = 2  # standard errors


def finished(
    key: Key, computer: Computer, dataset: Dataset, method: str, recipe: PyTree
) -> Computer:
    """The computer with a record of its training, and its energy on a sample of the rows."""
    sample = dataset[sample_of(len(dataset), computer.start.few_rows)]
    computer, scores = _with_stable_step(key, computer, sample)
    warn_if_guessing(scores, len(dataset), f"its {len(dataset):,} training rows")
    spent = scores[computer.start.budgeted]
    warn_if_over_budget(recipe, spent["mean"], spent["standard_error"])
    record = record_of(method, recipe, len(dataset), scores["heat"]["mean"], scores["work"]["mean"])
    if computer.training:
        record["started_from"] = computer.training
    return dataclasses.replace(computer, training=record, softmax_scales=None)


def record_of(method: str, recipe: PyTree, rows: int, heat: float, work: float) -> Json:
    """How a computer was trained, as plain JSON values."""
    settings = settings_of(recipe)
    return {"method": method, "rows": rows, "heat": heat, "work": work, "recipe": settings}


def settings_of(recipe: PyTree) -> Json:
    return json.loads(to_json(dataclasses.asdict(recipe)))


def warn_if_over_budget(recipe: PyTree, spent: float, error: float) -> None:
    """Warn if the mean energy `spent`, in kT, is over budget by two standard `error`s or more."""
    budget = getattr(recipe, "heat_budget", None)
    if budget is not None and spent - _BEYOND_LUCK * error > budget:
        warnings.warn(
            f"training ended at {spent / budget:.0%} of its heat budget: give it more epochs",
            stacklevel=3,
        )


def _with_stable_step(key: Key, computer: Computer, sample: Dataset) -> tuple[Computer, Json]:
    """Score the computer, with a shorter step if training made it too stiff for its clock."""
    dt, divisors = computer.clock.dt, iter(_SHORTER_STEPS)
    while True:
        try:
            scores = evaluate(key, computer, sample)
            break
        except DivergenceError as error:
            if (divisor := next(divisors, None)) is None:
                error.computer, error.params = computer.with_step(dt), computer.params
                raise
            computer = computer.with_step(dt / divisor)
    if computer.clock.dt != dt:
        warnings.warn(
            f"the trained computer is too stiff for dt = {dt:g}, so its clock now has "
            f"dt = {computer.clock.dt:g}",
            stacklevel=2,
        )
    return computer, scores
