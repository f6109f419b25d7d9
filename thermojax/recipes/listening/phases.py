"""From recordings to a computer that listens."""

import math
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from thermojax.computers.computer import Computer
from thermojax.computers.starts import Listening
from thermojax.data import Dataset, signals
from thermojax.hardware.device import as_built
from thermojax.physics.engine.faults import DivergenceError
from thermojax.physics.model import Clock, Params
from thermojax.physics.model.couplings import from_matrix
from thermojax.physics.model.potential import in_kT, mean_kT
from thermojax.physics.running.listen import listen
from thermojax.plumbing.progress import counted, waiting
from thermojax.plumbing.shapes import Key, Scalar
from thermojax.recipes.blank import is_blank
from thermojax.recipes.driver import LANDING_STEPS, Budget, Driver, Phase
from thermojax.recipes.finishing import finished
from thermojax.recipes.listening import planning
from thermojax.recipes.listening.ear import RING_DOWN, STEPS, Ear
from thermojax.recipes.listening.frames import Distortion, framed, varied
from thermojax.recipes.listening.network import Blueprint, Network
from thermojax.recipes.listening.objective import COARSE, Heeding
from thermojax.recipes.listening.warm import taken_apart
from thermojax.recipes.phases import Trained, cosine, sample_of, steps_for
from thermojax.recipes.reduced import Reduction
from thermojax.recipes.settings import SignalRecipe
from thermojax.training.fitting.optimizer import pytree_optimizer

_RATES = Network(  # each over the learning rate
    heard=0.5, fed=1.0, couplings=0.3, rest=3.0, slowness=3.0, heaviness=3.0, sharpness=1.0  # type: ignore[arg-type]
)  # fmt: skip
_EAR_RATES = Ear(mass=2.0, friction=8.0, gain=8.0)  # type: ignore[arg-type]
_EARS_SHARE = 0.88  # of the budget, on the training rows
_FIRST, _LAST = 0.1, 0.1  # the shares of the updates before the ear is tuned, and on finer steps
_SETTLED, _MOST_STEPS = 0.05, 64  # the outputs' change when the step is halved; steps a sample
_FIRST_SHARE = 0.8  # of the budget, at the most, for an untrained network with no resonators
_SAMPLED_ROWS = 256  # the recordings on which the resonators are sized and the work is measured


def trained(
    key: Key, driver: Driver, dataset: Dataset, recipe: SignalRecipe, computer: Computer
) -> Trained:
    driver.refuse("transform", by="signals, which the recipe's own settings distort")
    *keys, finishing = jax.random.split(key, 7)
    computer = _Phases(driver, dataset, recipe, computer).run(keys)
    return Trained(finished(finishing, computer, dataset, "pathwise", recipe), driver.history, None)


class _Phases:
    """The phases of one run, in reduced units, with time in samples."""

    def __init__(
        self, driver: Driver, dataset: Dataset, recipe: SignalRecipe, computer: Computer
    ) -> None:
        self.driver, self.dataset, self.recipe = driver, dataset, recipe
        self.is_new, schema, start = is_blank(computer), computer.schema, computer.listening
        sample_time = None if self.is_new else computer.clock.duration / start.period  # type: ignore[union-attr]
        self.reduction = Reduction(computer, time=sample_time)
        self.computer = self.reduction.computer
        self.targets = self.computer.targets(dataset)
        self.inputs = self.computer.inputs(dataset.inputs)
        self.sample = self.inputs[sample_of(len(self.inputs), _SAMPLED_ROWS)[: len(self.inputs)]]
        self.flaws = self.reduction.imperfections(recipe.imperfections)
        self.resonators = recipe.resonators * schema.inputs
        self.is_sound = signals.is_sound(schema.rate) and self.resonators > 0
        self.direct = not self.is_sound  # whether the slow units feel the signal itself
        self.period = 64 if self.resonators else 8
        self.tail = (recipe.tail + RING_DOWN * (self.resonators > 0)) * recipe.frame
        self.distortion = self._distortion()
        self.blueprint = Blueprint(replace(self.computer.physics, mobility=1.0, mass=None))
        self.ear: Ear | None = None
        self.ear_work = 0.0

    def run(self, keys: list[Key]) -> Computer:
        recipe, rate = self.recipe, self.recipe.learning_rate
        starting, first, tuning, copying, main, fine = keys
        steps = steps_for(recipe.epochs, len(self.dataset), recipe.batch_size)
        network, ear_is_free = self._begin(starting)
        self._size_ear(may_change=ear_is_free)
        if self.is_new and self.ear is None:
            network = self._within_budget(starting, network)
        if self.ear is not None and recipe.ear_updates and ear_is_free:
            data = self._frames(first, copies=0)
            network = self._train("first", first, network, data, _FIRST * steps, rate)
            network, self.ear = self._tune(tuning, network)
            self._size_ear(may_change=True)
        data = self._frames(copying, recipe.copies)
        network = self._train("main", main, network, data, (1 - _LAST) * steps, rate)
        network = self._train("fine", fine, network, data, _LAST * steps, rate / 10, finer=2)

        def landing(name: str, key: Key, network: Network) -> Network:
            return self._train(name, key, network, data, max(steps / 10, LANDING_STEPS), rate / 4)

        network = self.driver.land(jax.random.fold_in(fine, 1), network, self._budget(), landing)
        computer = self._reduced_computer(network, self.ear)
        computer = replace(computer, params=as_built(self.flaws, computer.params, computer.physics))
        with waiting("choosing the step"):
            dt = _settled_step(computer, self.sample) / 2  # later signals may be louder
        return self.reduction.restore(computer.with_step(dt))

    def _distortion(self) -> Distortion:
        """The frames' distortion. The longest sounds are squeezed, to keep the window short."""
        recipe = self.recipe
        longest = np.quantile(signals.lengths(self.inputs), 0.95 if self.is_sound else 1)
        frames = math.ceil(longest / recipe.frame) + RING_DOWN * (self.resonators > 0)
        window = math.ceil(frames * (1 + self.direct * recipe.stretch)) + recipe.tail
        amounts = recipe.stretch, recipe.gain_scatter, recipe.noise
        return Distortion(*amounts, window, recipe.tail, self.resonators)

    def _begin(self, key: Key) -> tuple[Network, bool]:
        """The first network, and whether the mask lets the ear change."""
        recipe, computer = self.recipe, self.computer
        layout = self.resonators, self.direct
        free, ear_is_free = planning.free_parts(computer, self.driver.mask, *layout)
        if self.is_new:
            channels = computer.schema.inputs * self.direct
            hidden = computer.units - computer.outputs - self.resonators
            sizes = self.resonators, channels, hidden, computer.outputs, self.distortion.window
            network = Network.drawn(key, *sizes, self.blueprint.physics)
            if self.resonators:
                self.ear = Ear.suiting(self.sample, recipe.resonators, recipe.frame, recipe.quality)
                self.blueprint = replace(self.blueprint, height=planning.USUAL_HEIGHT)
        else:
            network, self.ear, self.blueprint = taken_apart(
                computer, self.blueprint, self.resonators, recipe.frame, self.direct
            )
        if free is not None:
            fixed = planning.slow_parts(planning.dense(computer, computer.params), *layout)
            self.blueprint = replace(self.blueprint, free=free, fixed=fixed)
        return network, ear_is_free

    def _size_ear(self, may_change: bool) -> None:
        """Set the resonators' x₀ so that they take their share of the budget, and find their work.

        That work grows as the fourth power of x₀.
        """
        budget, physics = self.recipe.heat_budget, self.blueprint.physics
        if self.ear is None or budget is None:
            return
        height = planning.USUAL_HEIGHT if self.is_new else self.blueprint.height
        with waiting("sizing the resonators"):
            _, works = self.ear.hear(height, self.sample, self.recipe.frame, physics)
            self.ear_work = float(works.mean()) / (mean_kT(physics) or 1)
        if may_change:
            fitting = float(f"{height * (_EARS_SHARE * budget / self.ear_work) ** 0.25:.3g}")
            self.blueprint = replace(self.blueprint, height=fitting)
            self.ear_work *= (fitting / height) ** 4

    def _within_budget(self, key: Key, network: Network) -> Network:
        """Weaken the input couplings, if the budget needs it. The work grows as their square.

        From far over its budget, training would silence them before it had learned their use.
        """
        limit, audit = self._budget()[:2]
        if limit is None or audit is None:
            return network
        share = _FIRST_SHARE * limit / float(audit(key, network))
        return network._replace(fed=network.fed * min(share, 1) ** 0.5) if share > 0 else network

    def _frames(self, key: Key, copies: int) -> PyTree:
        """Training data: the recordings, and `copies` that differ a little."""
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))

        def of_copy(copy: int) -> list[np.ndarray]:
            u = self.computer.inputs(varied(rng, self.dataset.inputs)) if copy else self.inputs
            found = framed(self.ear, self.blueprint, u, self.recipe.frame, self.direct)
            return [row[-length:] for row, length in zip(*jax.device_get(found), strict=True)]

        versions = counted(of_copy, range(1 + copies), "framing")
        batch = signals.stacked([row for version in versions for row in version])
        targets = np.concatenate([self.targets] * (1 + copies))
        return np.nan_to_num(batch), signals.lengths(batch), targets

    def _objective(self, finer: int = 1) -> Heeding:
        steps, outputs = finer * (1 if self.is_sound else 2), self.computer.outputs
        return Heeding(self.blueprint, self.flaws, self.ear_work, outputs, steps, self.is_sound)

    def _budget(self) -> Budget:
        """The work budget. Any resonators take nearly all of it, and their work is known."""
        if self.ear is not None:
            return Budget(self.recipe.heat_budget)
        timing = _Timing(self.recipe.frame, self.period, self.tail)
        return Budget(self.recipe.heat_budget, Partial(_audit, timing, self.blueprint, self.sample))

    def _mask(self) -> PyTree:
        """The mask for `fit`. The blueprint enforces it, and this lets a checkpoint record it."""
        if (free := self.blueprint.free) is None:
            return True
        others: PyTree = (True,) * 4
        return Network(*map(jnp.asarray, free[:3]), *others)

    def _train(
        self,
        name: str,
        key: Key,
        network: Network,
        data: PyTree,
        steps: float,
        rate: float,
        finer: int = 1,
    ) -> Network:
        recipe, steps = self.recipe, math.ceil(steps)
        phase = Phase(
            name,
            self._objective(finer),
            pytree_optimizer(cosine(rate, steps), _RATES, recipe.weight_decay),
            data,
            steps,
            recipe.batch_size,
            transform=self.distortion,
            mask=self._mask(),
            budget=self._budget(),
            built=partial(self._built, ear=self.ear),
        )
        return self.driver.run(key, phase, network).params

    def _tune(self, key: Key, network: Network) -> tuple[Network, Ear]:
        """Train the resonators too, which takes every sample of every recording."""
        recipe, steps = self.recipe, self.recipe.ear_updates
        longest = self.distortion.window * recipe.frame
        lengths = np.minimum(signals.lengths(self.inputs), longest)
        hearing = partial(_through_the_ear, recipe.frame, self.direct)
        rate = cosine(recipe.learning_rate / 4, steps)
        phase = Phase(
            "ear",
            Partial(hearing, self._objective(), self.distortion),
            pytree_optimizer(rate, (_RATES, _EAR_RATES), recipe.weight_decay),
            (np.nan_to_num(self.inputs[:, -longest:]), lengths, self.targets),
            steps,
            recipe.batch_size,
            mask=(self._mask(), True),
            built=lambda both: self._built(*both),
        )
        return self.driver.run(key, phase, (network, self.ear)).params

    def _built(self, network: Network, ear: Ear | None) -> Computer:
        return self.reduction.restore(self._reduced_computer(network, ear))

    def _reduced_computer(self, network: Network, ear: Ear | None) -> Computer:
        """The computer in reduced units, on the longest step that might be accurate enough."""
        like, channels = self.computer.params, self.computer.schema.inputs
        (w, j, b), physics, rest = self.blueprint.built(network, ear, self.recipe.frame, channels)
        w = from_matrix(jnp.asarray(w), like.input_couplings, mutual=False)
        j = from_matrix(jnp.asarray(j), like.couplings, mutual=True)
        return replace(
            self.computer,
            params=Params(w, j, b),
            physics=jax.device_get(physics),
            clock=Clock(self.period, 1.0 if ear is None else 2 / STEPS),
            listening=Listening(tuple(np.asarray(rest, float).tolist()), self.period, self.tail),
        )


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Timing:
    """The lengths of a frame, a period and the tail, each in samples."""

    frame: int
    period: int
    tail: int


@jax.jit
def _audit(
    timing: _Timing, blueprint: Blueprint, sample: Array, key: Key, network: Network
) -> Scalar:
    """The mean work of undistorted recordings, sample by sample, with no resonators."""
    params, physics, rest = blueprint.built(network, None, timing.frame, sample.shape[2])
    options: PyTree = {
        "period": timing.period,
        "tail": timing.tail,
        "clock": Clock(timing.period, 0.25),
    }
    run = listen(key, params, sample, x0=rest, physics=physics, **options, **COARSE)
    return in_kT(run.work.mean(), physics.kT)


def _through_the_ear(
    frame: int, direct: bool, own: Heeding, warp: Distortion, key: Key, both: PyTree, batch: PyTree
) -> tuple[Array, PyTree]:
    """The loss and its gradient for both the network and the resonators, from raw samples."""
    (inputs, lengths, targets), (warping, running) = batch, jax.random.split(key)
    before = jnp.arange(inputs.shape[1], 0, -1)[None, :, None] > lengths[:, None, None]

    def loss(network: Network, ear: Ear) -> Array:
        frames = framed(ear, own.blueprint, jnp.where(before, jnp.nan, inputs), frame, direct)
        return own.loss_and_heat(running, network, warp(warping, (*frames, targets)))[0]

    return jax.value_and_grad(loss, (0, 1))(*both)


def _settled_step(computer: Computer, sample: signals.Recordings) -> float:
    """Halve the step until the outputs no longer depend on it."""
    key, cold, last = jax.random.key(0), replace(computer.physics, kT=0.0, injected_kT=None), None
    loudest = sample[np.argsort(np.nanmax(np.abs(sample), axis=(1, 2)))[-32:]]

    @jax.jit
    def outputs(clock: Clock, inputs: Array) -> Array:
        run = computer.start.run(key, computer.params, inputs, physics=cold, clock=clock)
        return run.final[:, -computer.outputs :]

    while (clock := computer.clock).dt >= 1 / _MOST_STEPS:
        now = np.asarray(outputs(clock, loudest))
        if last is not None and np.std(now - last) < _SETTLED * max(np.std(now), 1):
            return 2 * clock.dt
        computer, last = replace(computer, clock=Clock(clock.duration, clock.dt / 2)), now
    if not np.isfinite(now).all():
        raise DivergenceError("the trained computer is too stiff to simulate: lower the rate")
    return 2 * clock.dt
