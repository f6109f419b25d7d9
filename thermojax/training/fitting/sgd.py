"""Gradient descent that states its rates, so that `fit` can take the shortcut in `online.py`."""

from dataclasses import dataclass

import jax
import optax
from jaxtyping import PyTree


def plain_sgd(rates: PyTree) -> optax.GradientTransformation:
    """Stochastic gradient descent at constant rates, as in the paper's Eqs. 6 and 7.

        θ ← θ − α ∂loss/∂θ

    Its steps are those of `optax.sgd`. But `fit` can see its rates, and so takes them much faster
    for a compressed `GuideAction` with dense `Params` and one example a batch.

    Args:
        rates: α, as one learning rate, or as a `Params` with one for each of its three arrays.

    Returns:
        An optax optimiser, which has no state.

    Raises:
        TypeError: If a rate is a schedule.

    >>> plain_sgd(0.5).update({"slope": 3.0}, ())[0]
    {'slope': -1.5}
    """
    if any(map(callable, jax.tree.leaves(rates, is_leaf=callable))):
        raise TypeError("plain_sgd takes constant rates: give a schedule to optax.sgd")
    return optax.GradientTransformation(optax.init_empty_state, Descent(rates))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Descent:
    """The `update` of `plain_sgd`. It is a pytree, so runs at other rates share one program."""

    rates: PyTree

    def __call__(self, gradient: PyTree, state: PyTree, params: PyTree = None) -> PyTree:
        def downhill(rate: PyTree, branch: PyTree) -> PyTree:
            return jax.tree.map(lambda slope: -rate * slope, branch)

        return jax.tree.map(downhill, self.rates, gradient), state
