"""How hard to push a device, where to start it, and how fast to change it.

Every number here is in the device's own `Scales`, so none depends on its units or its potential.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from thermojax.physics.model.couplings import at_ends, project, values, with_values
from thermojax.physics.model.potential import Params
from thermojax.plumbing.shapes import Key, Number
from thermojax.training.device.modelled import Twin
from thermojax.training.device.survey import Scales
from thermojax.training.fitting.optimizer import coupling_optimizer
from thermojax.training.teachers.augment import InputNoise


class Regime(NamedTuple):
    """Settings in units of the device's force and motion.

    Attributes:
        sharpness: The scale of the softmax that turns outputs into probabilities.
        push: The size of the nudge on the outputs.
        rate: The learning rate of the input couplings, × √steps.
        coupling_rate: The step of the couplings between units, relative to `rate`.
        bias_rate: The step of the biases, relative to `rate`.
        decay: The share of an input coupling that a step at unit rate forgets.
        local_rate: The local rule's step of the input couplings, relative to `rate`.
        first: The spreads of a blank device's first fields, bonds and biases.
    """

    sharpness: float
    push: float
    rate: float
    coupling_rate: float
    bias_rate: float
    decay: float
    local_rate: float
    first: tuple[float, float, float] = 0.27, 0.4, 1.2


BLANK = Regime(
    sharpness=2.3,
    push=1.0,
    rate=0.02,
    coupling_rate=6.0,
    bias_rate=15.0,
    decay=0.25,
    local_rate=200.0,
)
# Strong bonds make the units latch. A reset undoes that, but a stream would hold on to old answers.
BLANK_STREAM = BLANK._replace(coupling_rate=1.5, decay=0.0, first=(1.5, 0.4, 2.0))
REPAIR = Regime(
    sharpness=6.0,
    push=1.0,
    rate=0.0025,
    coupling_rate=20.0,
    bias_rate=60.0,
    decay=0.0,
    local_rate=24.0,
)
DRIFT = REPAIR._replace(rate=0.001)
_SIGN_STEP = 0.2  # the size of the local rule's step, relative to the optimiser's
_JITTER = 0.1  # of the inputs' spread along their main directions
_WARM_UP = 0.03  # of the run. The rate then falls in a straight line to zero


def first_params(
    key: Key,
    params: Params,
    mask: Params,
    inputs: np.ndarray,
    outputs: int,
    scales: Scales,
    regime: Regime,
) -> Params:
    """Wire a blank device at random, for no push can reach a unit that is coupled to nothing.

    The inputs and biases spread the hidden units over the bend in their response. Only arrays that
    are still all zero are filled, and only where they can be tuned.
    """
    hidden = jnp.arange(len(params.biases)) < len(params.biases) - outputs
    (w, j, b), (field, bond, bias) = params, regime.first
    keys, ones = jax.random.split(key, 3), jnp.ones(inputs.shape[1])

    def drawn(key: Key, old: PyTree, free: PyTree, wanted: Array) -> Array:
        return jax.random.normal(key, wanted.shape, b.dtype) * (wanted & values(free) & ~old.any())

    new_w = drawn(keys[0], values(w), mask[0], at_ends(w, ones, hidden) > 0)
    fields = project(jnp.asarray(inputs[:: len(inputs) // 4096 + 1]), with_values(w, new_w), len(b))
    gain = field * scales.force / (_rms(fields.std(axis=0)[hidden]) or np.inf)
    new_b = bias * scales.force * drawn(keys[1], b, mask[2], hidden)
    new_b -= gain * fields.mean(axis=0) * mask.biases

    across = at_ends(j, hidden, ~hidden) | at_ends(j, ~hidden, hidden)
    new_j = drawn(keys[2], values(j), mask[1], across)
    fan = np.count_nonzero(new_j) / outputs
    # Linear units are bounded below only while the couplings stay under their own stiffness.
    stable = 0.3 / (1 + (outputs / max(len(b) - outputs, 1)) ** 0.5)
    strength = stable if scales.linear else bond
    new_j *= strength * scales.force / scales.motion / max(fan, 1) ** 0.5
    changes = Params(with_values(w, gain * new_w), with_values(j, new_j), new_b)
    return optax.apply_updates(params, changes)


def jitter(inputs: np.ndarray) -> InputNoise:
    """Noise that keeps a classifier from learning its rows by heart.

    Its variance is in proportion to Σλ²/Σλ, over the eigenvalues λ of the inputs' covariance.
    """
    from scipy.linalg import svdvals

    rows = inputs[:: len(inputs) // 2048 + 1]
    spectrum = svdvals(rows - rows.mean(axis=0, dtype=float)) ** 2 / len(rows)
    return InputNoise(_JITTER * float(np.sqrt(spectrum @ spectrum / (spectrum.sum() or 1))))


def optimizer(
    scales: Scales, regime: Regime, inputs: np.ndarray, steps: int
) -> optax.GradientTransformationExtraArgs:
    """`coupling_optimizer`, at work in the device's own units."""
    length, spread = _lengths(inputs)
    boost = length / spread  # it takes steps as if the inputs varied over their whole length
    inner = coupling_optimizer(
        Partial(_schedule, regime.rate * boost, steps),
        inputs / length,
        coupling_rate=regime.coupling_rate / boost,
        bias_rate=regime.bias_rate / boost,
        weight_decay=regime.decay / boost,
    )
    units = scales.force / length, scales.force / scales.motion, scales.force

    def update(
        gradient: Params, state: PyTree, params: Params, free: Params, **_: object
    ) -> PyTree:
        return _update_in(units, inner.update, gradient, state, params, free)

    return optax.GradientTransformationExtraArgs(inner.init, update)


def local_rule(
    scales: Scales, regime: Regime, inputs: np.ndarray, steps: int
) -> optax.GradientTransformation:
    """Each parameter takes a step of a set size, against the sign of its own contrast."""
    length = _lengths(inputs)[0] * inputs.shape[1] ** 0.5
    bond, bias = _SIGN_STEP * regime.coupling_rate / scales.motion, _SIGN_STEP * regime.bias_rate
    sizes = regime.local_rate / length, bond, bias
    return optax.chain(
        optax.stateless(lambda contrast, _: _times(jax.tree.map(jnp.sign, contrast), sizes)),
        optax.scale_by_learning_rate(lambda n: scales.force * _schedule(regime.rate, steps, n)),
    )


def for_twin(own: PyTree, drift: PyTree) -> optax.GradientTransformationExtraArgs:
    """One optimiser for what is programmed, and another for the model's drift."""

    def update(gradient: Twin, state: PyTree, twin: Twin, free: Twin, **_: object) -> PyTree:
        both = zip((own, drift), gradient, state, twin, free, strict=True)
        changes, state = zip(*(o.update(g, s, p, free=f) for o, g, s, p, f in both), strict=True)
        return Twin(*changes), state

    return optax.GradientTransformationExtraArgs(
        lambda twin: (own.init(twin.params), drift.init(twin.drift)), update
    )


def _schedule(rate: Number, steps: Number, count: Number) -> PyTree:
    share = (count + 0.5) / steps
    return rate / jnp.sqrt(steps) * jnp.minimum(share / _WARM_UP, 1 - share)


@jax.jit
def _update_in(
    units: PyTree, update: PyTree, gradient: Params, state: PyTree, params: Params, free: Params
) -> PyTree:
    reduced = _times(params, [1 / unit for unit in units])
    changes, state = update(_times(gradient, units), state, reduced, free=free)
    return _times(changes, units), state


def _times(params: Params, factors: PyTree) -> Params:
    return Params(*map(optax.tree.scale, factors, params))


def _rms(array: PyTree) -> float:
    return float(np.sqrt(np.sum(np.square(array, dtype=float)) / max(np.size(array), 1)))


def _lengths(inputs: np.ndarray) -> tuple[float, float]:
    """The root-mean-square length of the rows: as they are, and less their mean."""
    length = _rms(inputs) * inputs.shape[1] ** 0.5 or 1.0
    return length, float(np.sqrt(inputs.var(axis=0, dtype=float).sum())) or length
