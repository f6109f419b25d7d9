"""Learning the shape of a stream's fade, for a computer that stays as it is."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from thermojax.computers.starts import NeverReset
from thermojax.physics.running.stream import Fade, checked_fade
from thermojax.plumbing.shapes import Key, Scalar
from thermojax.plumbing.static import frozen
from thermojax.plumbing.trees import working_dtype
from thermojax.training.fitting.loop import fit
from thermojax.training.objectives.pathwise import Pathwise

_KNOTS = np.linspace(0, 1, 11)  # fractions of the period. The shares at the inner ones are learned.
_STEPS, _RATE = 200, 0.02


def _points(shares: Array) -> Array:
    return jnp.stack([_KNOTS.astype(shares.dtype), jnp.pad(shares, 1, constant_values=(0, 1))], 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Bent(Pathwise):
    """A `Pathwise` whose fade is the array `points`, so that it can be differentiated."""

    points: PyTree = None

    @property
    def start(self) -> NeverReset:
        return NeverReset(self.points)


@jax.jit
def _cost(points: Array, objective: Pathwise, params: PyTree, key: Key, batch: PyTree) -> Scalar:
    return _Bent(**vars(objective), points=points).loss_and_heat(key, params, batch)[0]


def _cost_and_slope(
    objective: Pathwise, params: PyTree, key: Key, shares: Array, batch: PyTree
) -> tuple[Scalar, Array]:
    return jax.value_and_grad(lambda s: _cost(_points(s), objective, params, key, batch))(shares)


def better_fade(
    key: Key, objective: Pathwise, params: PyTree, data: PyTree, **options: PyTree
) -> Fade | None:
    """A fade that lowers the loss and `heat_weight` × the heat, if one is found.

    A share may pass 1, since an input that overshoots hurries the units. `options` go to `fit`.
    """
    params = frozen(params)
    old = np.array(objective.fade, working_dtype(params))
    shares = np.interp(_KNOTS[1:-1], *old.T).astype(old.dtype)
    learning, judging = jax.random.split(key)
    adam = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS))
    slope = Partial(_cost_and_slope, objective, params)
    new = _points(fit(learning, shares, slope, adam, data, steps=_STEPS, **options).params)
    rows = np.asarray(jax.random.randint(judging, (2048,), 0, len(data[0])))
    sample = jax.tree.map(lambda array: jnp.asarray(array[rows]), data)
    sample = (options.get("transform") or (lambda _, batch: batch))(judging, sample)
    before, after = (_cost(points, objective, params, judging, sample) for points in (old, new))
    return checked_fade(np.asarray(new, float).round(3)) if after < before else None
