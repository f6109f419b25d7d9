"""The phases of pathwise training, each under the recipe's flaws and heat budget."""

import warnings
from dataclasses import dataclass, field

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from thermojax.files import PathLike
from thermojax.hardware import DeviceAware, Imperfections, fabricate
from thermojax.physics.engine.faults import DivergenceError
from thermojax.physics.model.potential import Params, in_kT
from thermojax.plumbing.shapes import Inputs, Key, Scalar
from thermojax.recipes.phases import cosine, phase, sample_of, steps_for
from thermojax.recipes.reduced import Reduction
from thermojax.recipes.settings import PathwiseRecipe
from thermojax.training import Pathwise, Transform, coupling_optimizer, fit
from thermojax.training.fitting.budget import AIM, Budgeted
from thermojax.training.objectives.coarse import coarsened, outgrown

_MISS = 0.035  # of the budget, either side of the aim
_LANDINGS, _LANDING_STEPS = 2, 400


@dataclass
class Course:
    """A training run in reduced units. `own` is the objective on the computer's own clock."""

    recipe: PathwiseRecipe
    reduction: Reduction
    own: Pathwise
    data: tuple[np.ndarray, np.ndarray]
    transform: Transform | None
    checkpoints: PathLike | None
    progress: bool
    options: dict[str, PyTree]
    history: list[dict[str, float]] = field(default_factory=list)
    bound: bool = False  # whether the last phase came up against the budget

    def __post_init__(self) -> None:
        flaws = self.recipe.imperfections
        self.flaws = flaws = flaws and self.reduction.imperfections(flaws)
        self.levels = flaws and Imperfections(bits=flaws.bits, coupling_range=flaws.coupling_range)
        self.sample = self.data[0][sample_of(len(self.data[0]), 4096)]

    @property
    def multiplier(self) -> float:
        return (self.history or [{}])[-1].get("multiplier", Budgeted.multiplier)

    def shared(self, name: str) -> dict[str, PyTree]:
        """The options of `fit` for one phase."""
        batches = {"batch_size": self.recipe.batch_size, "transform": self.transform}
        return batches | phase(name, self.checkpoints, self.progress)

    def train(
        self, name: str, key: Key, params: Params, run: PyTree, epochs: float, rate: float
    ) -> Params:
        recipe, inputs = self.recipe, self.data[0]
        steps = steps_for(epochs, len(inputs), recipe.batch_size)
        objective = DeviceAware(run, self.flaws) if self.flaws else run
        if recipe.heat_budget is not None:
            audit = Partial(_real_heat, self.own, self.levels, self.sample)
            objective = Budgeted(objective, recipe.heat_budget, steps, audit, self.multiplier)
        optimizer = coupling_optimizer(
            cosine(rate, steps),
            inputs,
            coupling_rate=recipe.coupling_rate,
            weight_decay=recipe.weight_decay,
            image_shape=self.reduction.computer.schema.image_shape,
            blur=recipe.blur,
        )
        with self.reduction.fitting(self.options | self.shared(name)) as options:
            params, rows = fit(key, params, objective, optimizer, self.data, steps=steps, **options)
        before = self.history[-1]["step"] if self.history else 0
        self.history += [row | {"step": before + row["step"]} for row in rows]
        self.bound = max(row.get("budget_used", 1) for row in rows) > AIM - _MISS
        return params

    def coarsely(self, name: str, key: Key, params: Params, epochs: float, rate: float) -> Params:
        """If the couplings outgrow the coarse clock, the phase begins again on a finer one."""
        run = coarsened(self.own, self.recipe.coarse_steps, params)
        while True:
            try:
                return self.train(name, key, params, run, epochs, rate)
            except DivergenceError as error:
                last_good = error.params and self.reduction.reduce(error.params)
                if not (finer := outgrown(run, self.own, last_good)):
                    raise
                run, name = finer, f"{name}-finer"

    def land(self, key: Key, params: Params) -> Params:
        """A short run may end before its multiplier has settled. It then goes on a little."""
        recipe, budget = self.recipe, self.recipe.heat_budget
        epochs = max(recipe.epochs / 10, _LANDING_STEPS * recipe.batch_size / len(self.data[0]))
        for attempt, (each, *audits) in enumerate(jax.random.split(key, (_LANDINGS + 1, 4))):
            if budget is None or not self.bound:
                break
            heats = [_real_heat(self.own, self.levels, self.sample, k, params) for k in audits]
            if not abs((used := np.mean(heats) / budget) - AIM) > _MISS:
                break
            if attempt < _LANDINGS:
                rate = recipe.learning_rate / 4
                params = self.coarsely(f"landing{attempt}", each, params, epochs, rate)
            elif used > 1:
                warnings.warn(f"training ended at {used:.0%} of its heat budget", stacklevel=4)
        return params


def as_built(levels: Imperfections | None, params: Params) -> Params:
    return fabricate(jax.random.key(0), levels, params).program(params) if levels else params


@jax.jit
def _real_heat(
    own: Pathwise, levels: Imperfections | None, sample: Inputs, key: Key, params: Params
) -> Scalar:
    """On the computer's own clock, as it will be scored. A slow computer gets fewer rows."""
    count = int(np.clip(2**26 // (len(params.biases) * own.clock.steps), 256, 2048))
    rows, params = jax.random.choice(key, sample, (count,)), as_built(levels, params)
    options = {"physics": own.physics, "clock": own.clock, "noise": "fast-gaussian"}
    return in_kT(own.start.audit(key, params, rows, **options), own.physics.kT)
