"""The pathwise recipe: a coarse clock for most of the way, then the computer's own."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jaxtyping import PyTree

from thermojax.compat.phases import began_in_format_1
from thermojax.computers.computer import Computer
from thermojax.data import Dataset
from thermojax.hardware import DeviceAware, Imperfections
from thermojax.hardware.device import as_built, check_possible
from thermojax.physics.engine.faults import DivergenceError
from thermojax.physics.model.checking import checked_model
from thermojax.physics.model.couplings import fan_in, is_sparse, values, with_values
from thermojax.physics.model.potential import Params, in_kT, is_network, onsite_slope, unit_count
from thermojax.plumbing.progress import waiting
from thermojax.plumbing.shapes import Inputs, Key, Scalar
from thermojax.plumbing.static import frozen
from thermojax.recipes.blank import Examples, check_takes_rows, is_blank, is_new_network, prepare
from thermojax.recipes.choices import warn_of_idle_choices, with_choices
from thermojax.recipes.driver import LANDING_STEPS, Budget, Driver, Phase, in_turn
from thermojax.recipes.finishing import finished
from thermojax.recipes.phases import Trained, cosine, sample_of, steps_for
from thermojax.recipes.reduced import Reduction
from thermojax.recipes.settings import ComposedRecipe, KernelRecipe, PathwiseRecipe, Stream
from thermojax.recipes.teachers import fit_kernel, train_teacher
from thermojax.recipes.wiring import learn_wiring
from thermojax.training import (
    CrossEntropy,
    Distil,
    InputNoise,
    KernelTeacher,
    Pathwise,
    Teacher,
    Transform,
    coupling_optimizer,
    squared_error,
)
from thermojax.training.fitting import masks
from thermojax.training.fitting.optimizer import pytree_optimizer, typical_length
from thermojax.training.objectives.coarse import coarsened, outgrown
from thermojax.training.objectives.fade import better_fade
from thermojax.training.objectives.layered import Layered
from thermojax.training.trainable import split

_AUDITED_ROWS = 4096  # the sample from which each measurement of the heat draws its rows
_AUDIT_EFFORT = 2**26  # units × steps × rows in a measurement, so a slow computer gets fewer rows
_PLAIN_RATE = 3.0  # the factor on the learning rate for a user's arrays that are not matrices
_USUAL_KT = 1e-6, 1e6  # outside these, an energy's parameters are hardly of order 1


def planned(dataset: Dataset, recipe: PathwiseRecipe, start: Computer) -> Computer:
    """The start with the recipe's choices, once it is checked that they can be kept."""
    check_takes_rows(start, dataset)
    if not is_network(start.physics):
        _check_users_model(start, recipe)
    computer = with_choices(start, recipe.choose())
    if recipe.imperfections:
        check_possible(recipe.imperfections, computer.params, computer.physics)
    return computer


def _check_users_model(computer: Computer, recipe: PathwiseRecipe) -> None:
    kT = float(np.mean(computer.physics.noise_kT))
    if kT and not _USUAL_KT[0] < kT < _USUAL_KT[1]:
        raise ValueError(
            "a recipe cannot convert the units of a user's energy or force, and takes its "
            f"positions and parameters to be of order 1: write it so, and not with kT = {kT:g}"
        )
    if computer.physics.energy is not None and computer.schema.image_shape and recipe.blur:
        raise ValueError("blur needs the paper's network: give the recipe blur=0")


def trained(
    key: Key, driver: Driver, dataset: Dataset, given: PathwiseRecipe, computer: Computer
) -> Trained:
    """Train the teacher, if the recipe has one, and then the computer."""
    recipe, examples = given.choose(), prepare(computer, dataset)
    warn_of_idle_choices(computer, recipe)
    if recipe.wiring and recipe.wiring.epochs and is_blank(computer) and driver.mask is not None:
        raise ValueError("a mask cannot be kept by a recipe that learns its own wiring")
    teaching, learning = jax.random.split(key)
    teacher = _teacher(teaching, driver, computer, examples, recipe)
    phases = _Phases(driver, recipe, Reduction(computer, driver.checkpoints), examples, teacher)
    computer = phases.run(learning)
    return Trained(
        finished(learning, computer, dataset, "pathwise", given), driver.history, teacher
    )


def _teacher(
    key: Key, driver: Driver, computer: Computer, examples: Examples, recipe: PathwiseRecipe
) -> Teacher | KernelTeacher | None:
    if recipe.teacher is None:
        return None
    if isinstance(recipe.teacher, KernelRecipe):
        with waiting("kernel teacher"):
            return fit_kernel(computer, examples, recipe.teacher)
    return train_teacher(key, computer, examples, recipe.teacher, **driver.for_a_teacher())


class _Phases:
    """The phases of one run, in reduced units. `own` is the objective on the computer's clock."""

    def __init__(
        self,
        driver: Driver,
        recipe: ComposedRecipe,
        reduction: Reduction,
        examples: Examples,
        teacher: Teacher | KernelTeacher | None,
    ) -> None:
        self.driver, self.recipe, self.reduction = driver, recipe, reduction
        self.inputs, self.targets, _ = reduction.examples(examples)
        self.flaws = reduction.imperfections(recipe.imperfections)
        self.transform = _transform(recipe, teacher)
        self.own, self.limit = (
            _objective(reduction.computer, recipe, self.inputs),
            recipe.heat_budget,
        )
        if began_in_format_1(driver.checkpoints):
            self.own, self.limit = replace(self.own, heat_budget=self.limit), None

    def run(self, key: Key) -> Computer:
        recipe, rate = self.recipe, self.recipe.learning_rate
        starting, coarse, fine = jax.random.split(key, 3)
        shaping, refitting, landing = jax.random.split(jax.random.fold_in(fine, 1), 3)
        params = self._first_params(starting)
        params = self._coarsely("pathwise", coarse, params, recipe.epochs, rate)
        if self._shaped_fade(shaping, params):
            params = self._coarsely("refit", refitting, params, recipe.epochs / 2, rate / 4)
        if recipe.fine_epochs:
            params = self._train("fine", fine, params, self.own, recipe.fine_epochs, rate / 10)
        params = self.driver.land(landing, params, self._budget(), self._landing)
        return self._built(as_built(self.flaws, params, self.own.physics))

    def _built(self, params: PyTree) -> Computer:
        return replace(self.reduction.with_params(params), fade=self.own.fade)

    def _budget(self) -> Budget:
        sample = self.inputs[sample_of(len(self.inputs), _AUDITED_ROWS)]
        return Budget(self.limit, Partial(_audit, self.own, self.flaws, sample))

    def _first_params(self, key: Key) -> PyTree:
        computer, wiring = self.reduction.computer, self.recipe.wiring
        if not is_new_network(computer):
            return computer.params
        if not (wiring and wiring.epochs):
            guess = _first_guess(key, computer, self.inputs, self.recipe)
            if self.driver.mask is None and not is_sparse(guess.couplings):
                return guess
            return masks.where(masks.full_mask(guess, self.driver.mask), guess, computer.params)
        layered = Layered.standing_for(key, self.own, (*wiring.layers, computer.outputs))
        data, batches = (self.inputs, self.targets), (self.recipe.batch_size, self.transform)
        params = learn_wiring(key, self.driver, layered, data, wiring, self.limit, *batches)
        if not wiring.layer_epochs:
            return params
        schedule = wiring.layer_epochs, wiring.layer_rate
        return self._train("layers", jax.random.fold_in(key, 1), params, layered, *schedule)

    def _train(
        self, name: str, key: Key, params: PyTree, objective: PyTree, epochs: float, rate: float
    ) -> PyTree:
        steps = steps_for(epochs, len(self.inputs), self.recipe.batch_size)
        phase = Phase(
            name,
            DeviceAware(objective, self.flaws) if self.flaws else objective,
            self._optimizer(cosine(rate, steps), params),
            (self.inputs, self.targets),
            steps,
            self.recipe.batch_size,
            transform=self.transform,
            mask=self.driver.mask,
            budget=self._budget(),
            built=self._built,
        )
        return self.driver.run(key, phase, params).params

    def _optimizer(self, rate: optax.Schedule, params: PyTree) -> optax.GradientTransformation:
        recipe = self.recipe
        if self.own.physics.energy is not None:

            def own_rate(array: PyTree) -> float:
                return recipe.coupling_rate if np.ndim(array) == 2 else _PLAIN_RATE

            rates = jax.tree.map(own_rate, split(params)[0])
            return pytree_optimizer(rate, rates, recipe.weight_decay)
        return coupling_optimizer(
            rate,
            self.inputs,
            coupling_rate=recipe.coupling_rate,
            weight_decay=recipe.weight_decay,
            image_shape=self.reduction.computer.schema.image_shape,
            blur=recipe.blur,
        )

    def _coarsely(self, name: str, key: Key, params: PyTree, epochs: float, rate: float) -> PyTree:
        """Train on a coarse clock. If the couplings outgrow it, begin again on a finer one."""
        objective = coarsened(self.own, self.recipe.coarse_steps, params)
        while True:
            try:
                return self._train(name, key, params, objective, epochs, rate)
            except DivergenceError as error:
                last_good = None if error.params is None else self.reduction.reduce(error.params)
                if not (finer := outgrown(objective, self.own, last_good)):
                    raise
                objective, name = finer, f"{name}-finer"

    def _shaped_fade(self, key: Key, params: PyTree) -> bool:
        """Look for a better fade, if the recipe asks, and say whether `own` now has one."""
        recipe = self.recipe
        if not (isinstance(recipe.start, Stream) and recipe.start.shape_fade):
            return False
        price = recipe.heat_weight + (self.driver.multiplier / self.limit if self.limit else 0)
        priced = replace(coarsened(self.own, recipe.coarse_steps, params), heat_weight=price)
        options = self.driver.options_of("fade", self.transform) | {"batch_size": recipe.batch_size}
        if fade := better_fade(key, priced, params, (self.inputs, self.targets), **options):
            self.own = replace(self.own, fade=fade)
        return fade is not None

    def _landing(self, name: str, key: Key, params: PyTree) -> PyTree:
        """A short phase of fine-tuning, which brings the heat to its aim."""
        recipe = self.recipe
        epochs = max(recipe.epochs / 10, LANDING_STEPS * recipe.batch_size / len(self.inputs))
        return self._coarsely(name, key, params, epochs, recipe.learning_rate / 4)


def _audit(
    own: Pathwise, flaws: Imperfections | None, sample: Inputs, key: Key, params: PyTree
) -> Scalar:
    """The mean heat on the computer's own clock, as it will be scored."""
    return _mean_heat(own, flaws, sample, key, frozen(params))


@jax.jit
def _mean_heat(
    own: Pathwise, flaws: Imperfections | None, sample: Inputs, key: Key, params: PyTree
) -> Scalar:
    effort = unit_count(params, own.physics) * own.clock.steps
    rows = jax.random.choice(key, sample, (int(np.clip(_AUDIT_EFFORT // effort, 256, 2048)),))
    options = {"physics": own.physics, "clock": own.clock, "noise": "fast-gaussian"}
    heat = own.start.audit(key, as_built(flaws, params, own.physics), rows, **options)
    return in_kT(heat, own.physics.kT)


def _transform(recipe: PathwiseRecipe, teacher: Teacher | KernelTeacher | None) -> Transform | None:
    """The recipe's augmentation and distillation, as one transform of a batch.

    Its numbers are pytree leaves, so that another table needs no new compiled program.
    """
    if teacher is None:
        return recipe.augment
    labeller = teacher._with_scale_in_weights() if isinstance(teacher, Teacher) else teacher
    distil = Distil(labeller, recipe.teacher_weight, recipe.teacher_temperature)
    if isinstance(recipe.augment, InputNoise):
        return in_turn(recipe.augment, distil)
    return replace(distil, augment=recipe.augment)


def _objective(computer: Computer, recipe: ComposedRecipe, inputs: np.ndarray) -> Pathwise:
    """The recipe's objective, on the computer's own clock."""
    classes = CrossEntropy(computer.outputs, recipe.scale, recipe.margin)
    return Pathwise(
        squared_error if computer.readout else classes,
        checked_model(computer.params, inputs, computer.physics)[1],
        computer.clock,
        recipe.heat_weight,
        noise="fast-gaussian" if recipe.start or recipe.wiring else "gaussian",
        fade=computer.fade,
        reset=computer.reset,
    )


def _first_guess(
    key: Key, computer: Computer, inputs: np.ndarray, recipe: ComposedRecipe
) -> Params:
    """Small random couplings that tell the hidden units apart."""
    w, j, b = computer.params
    noise = jax.random.normal(key, values(w).shape, b.dtype) / typical_length(inputs)
    if is_sparse(w) and is_sparse(j):
        # A gradient must cross several sparse layers to reach the inputs, so all start out active.
        noise *= 30 * math.sqrt(inputs.shape[1] / fan_in(w))
        j = with_values(
            j, 2 * jax.random.normal(jax.random.fold_in(key, 1), values(j).shape, b.dtype)
        )
    if isinstance(start := recipe.start, Stream) and computer.readout is None:
        is_hidden = jnp.arange(len(b)) < len(b) - computer.outputs
        rest = jnp.where(is_hidden, 0, float(start.output_rest))
        b = -onsite_slope(computer.physics, rest.astype(b.dtype)).astype(b.dtype)
    return Params(with_values(w, noise), j, b)
