"""The one driver of every recipe's phases.

A kind of computer says what each `Phase` minimises. The driver gives it the user's options, a
progress bar, a checkpoint and the heat budget's Lagrange multiplier, and joins up the history.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.computers.computer import Computer
from thermojax.computers.generator import Generator
from thermojax.data import Dataset
from thermojax.files import Json, PathLike
from thermojax.physics.engine.faults import DivergenceError
from thermojax.plumbing.shapes import Key, Number, Scalar
from thermojax.plumbing.static import as_argument
from thermojax.recipes.finishing import settings_of
from thermojax.recipes.phases import phase as bar_and_checkpoint
from thermojax.recipes.settings import AnyRecipe
from thermojax.training import Fit, Transform, fit
from thermojax.training.fitting.budget import AIM, Budgeted, settled_multiplier
from thermojax.training.fitting.checkpoint import notes_in

OPTIONS = ("mask", "monitor", "mesh", "average", "report_every", "balance", "transform")
_MISS = 0.035  # of the budget, either side of the aim
_LANDINGS = 2  # the most fine-tuning phases that are added to bring the heat to its aim
_AUDITS = 3  # measurements of the heat, whose mean decides whether to fine-tune again
LANDING_STEPS = 400  # the fewest updates in which the Lagrange multiplier settles


class Budget(NamedTuple):
    """The mean energy of an answer that a phase must stay under. See `Budgeted`.

    Attributes:
        limit: In kT, or None for no limit.
        audit: `(key, trained) -> energy`, which measures the mean energy as it will be scored.
        multiplier: The first Lagrange multiplier. By default, where the last phase's had settled.
        steps: The updates over which the multiplier is to settle, if not just this phase's.
        slight: A multiplier that the loss hardly feels.
    """

    limit: float | None
    audit: Callable[[Key, PyTree], Scalar] | None = None
    multiplier: float | None = None
    steps: int | None = None
    slight: float = Budgeted.slight


@dataclass(frozen=True)
class Phase:
    """One call of `fit`, whose arguments most of these are.

    Attributes:
        name: The label of its progress bar, and the name of its checkpoint.
        built: Makes the computer, in its own units, from what is being trained. A phase that has
            none only prepares for the others: it is not monitored, averaged or in the history.
    """

    name: str
    objective: PyTree
    optimizer: optax.GradientTransformation
    data: PyTree
    steps: int
    batch_size: int
    transform: Transform | None = None
    mask: PyTree = None
    balance: ArrayLike | None = None
    budget: Budget = Budget(None)  # noqa: RUF009
    report_every: int | None = None
    built: Callable[[PyTree], Computer | Generator] | None = None


@dataclass
class Driver:
    """Runs the phases of one recipe. Its arguments are those of `recipes.train`."""

    checkpoints: PathLike | None = None
    progress: bool = False
    mask: PyTree = None
    monitor: Callable[[PyTree], Mapping[str, Number]] | None = None
    mesh: Mesh | None = None
    average: float = 0.0
    report_every: int | None = None
    balance: ArrayLike | None = None
    transform: Transform | None = None
    settings: Json = field(default_factory=dict)  # the recipe's, which each checkpoint keeps
    history: list[dict[str, float]] = field(default_factory=list)
    _near_budget: bool = False  # whether the last phase's heat came near the budget

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        recipe: AnyRecipe,
        checkpoints: PathLike | None,
        progress: bool,
        options: dict[str, Any],
    ) -> "Driver":
        """A driver with the user's options, or an error for any that no phase would use."""
        if unknown := sorted(set(options) - set(OPTIONS)):
            raise TypeError(
                f"training takes no option {unknown[0]!r}: its options are {', '.join(OPTIONS)}, "
                "and the recipe has the other settings"
            )
        if (labels := options.get("balance")) is not None and np.shape(labels) != (len(dataset),):
            raise ValueError(f"balance needs one label for each of {len(dataset):,} rows")
        return cls(checkpoints, progress, **options, settings=settings_of(recipe))

    def refuse(self, *names: str, by: str) -> None:
        """Raise an error if any of these options was given."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"the option {name} does not apply to {by}")

    def for_a_teacher(self) -> dict[str, Any]:
        """The options that reach a digital helper. The others are meant for the computer."""
        return {"checkpoints": self.checkpoints, "progress": self.progress, "mesh": self.mesh}

    @property
    def multiplier(self) -> float:
        """The heat budget's Lagrange multiplier, as the last phase left it."""
        return settled_multiplier(self.history)

    def options_of(self, name: str, transform: Transform | None) -> dict[str, Any]:
        """The options of `fit` that every phase has. The user's transform comes first."""
        if self.transform is not None:
            transform = in_turn(self.transform, transform) if transform else self.transform
        shared = {"mesh": self.mesh, "transform": transform}
        return shared | bar_and_checkpoint(name, self.checkpoints, self.progress)

    def run(self, key: Key, phase: Phase, start: PyTree) -> Fit:
        """Train from `start`. The history that is returned is this phase's alone."""
        options: dict[str, Any] = self.options_of(phase.name, phase.transform) | {
            "steps": phase.steps,
            "batch_size": phase.batch_size,
            "mask": phase.mask,
            "balance": phase.balance if self.balance is None else self._labels(phase),
            "report_every": phase.report_every,
            "notes": {"recipe": self.settings},
        }
        self._warn_of_another_recipe(options["checkpoint"])
        arguments = key, start, self._constrained(phase), phase.optimizer, phase.data
        if (built := phase.built) is None:
            return fit(*arguments, **options)

        options |= {"average": self.average, "report_every": self.report_every}
        if monitor := self.monitor:
            options["monitor"] = lambda trained: monitor(built(trained).params)
        try:
            result = fit(*arguments, **options)
        except DivergenceError as error:
            if error.params is not None:
                error.computer = built(error.params)
                error.params = error.computer.params
            raise
        self._record(result.history)
        return result

    def land(
        self, key: Key, trained: PyTree, budget: Budget, go_on: Callable[[str, Key, PyTree], PyTree]
    ) -> PyTree:
        """Fine-tune with `go_on` until the measured heat is near its aim, at most twice.

        A short run may end before its Lagrange multiplier has settled.
        """
        if budget.limit is None or budget.audit is None or not self._near_budget:
            return trained
        keys = jax.random.split(key, (_LANDINGS + 1, 1 + _AUDITS))
        for attempt, (training, *audits) in enumerate(keys[:_LANDINGS]):
            if not self._near_budget:
                break
            used = np.mean([budget.audit(each, trained) for each in audits]) / budget.limit
            if not abs(used - AIM) > _MISS:
                break
            trained = go_on(f"landing{attempt}", training, trained)
        return trained

    def _warn_of_another_recipe(self, checkpoint: Path | None) -> None:
        """Warn if the checkpoint has another recipe. `fit` cannot see into an optimiser or loss."""
        if checkpoint is None or not checkpoint.exists():
            return
        then = notes_in(checkpoint).get("recipe", {})
        if changed := [name for name in then if then[name] != self.settings.get(name)]:
            warnings.warn(
                f"{checkpoint} was trained with another {', '.join(changed)}, and what it has done "
                "stands: to apply the new recipe throughout, choose another folder",
                stacklevel=2,
            )

    def _labels(self, phase: Phase) -> np.ndarray:
        """The user's `balance`, for data that may hold several copies of the rows in turn."""
        labels = np.asarray(self.balance)
        return np.tile(labels, len(phase.data[0]) // len(labels))

    def _constrained(self, phase: Phase) -> PyTree:
        limit, audit, multiplier, steps, slight = phase.budget
        if limit is None:
            return phase.objective
        first = self.multiplier if multiplier is None else multiplier
        return Budgeted(phase.objective, limit, steps or phase.steps, audit, first, slight)

    def _record(self, reports: list[dict[str, float]]) -> None:
        before = self.history[-1]["step"] if self.history else 0
        self.history += [report | {"step": before + report["step"]} for report in reports]
        self._near_budget = max(report.get("budget_used", 0) for report in reports) > AIM - _MISS


def in_turn(first: Transform, second: Transform) -> Transform:
    """One transform after another, as a pytree."""
    return Partial(_in_turn, as_argument(first), as_argument(second))


def _in_turn(first: Transform, second: Transform, key: Key, batch: PyTree) -> PyTree:
    return second(key, first(key, batch))
