"""The paper's online descent, without touching the input couplings at every digit.

Plain SGD changes W by rate · u·totalᵀ for each digit, and reading and writing all of W is most of
a step's cost. But the next digit needs only its field u′·W, which changed by rate · (u′·u) total.
So a block of digits takes its fields from the old W in one product, corrects them with the digits'
overlaps, and updates W once at its end. The result is the same, to rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, PyTree

from thermojax.physics.bonds import Bonds
from thermojax.physics.couplings import matmul, values
from thermojax.physics.potential import Params, input_field
from thermojax.training.action import GuideAction
from thermojax.training.step import Problem, Progress, Rows

_BLOCK = 32


def plain_rates(
    optimizer: optax.GradientTransformation, params: PyTree, problem: Problem
) -> Float[Array, "3"] | None:
    """The factor that turns each array's gradient into its update, if the shortcut applies.

    It does for the compressed guide action on dense parameters, under an optimiser that has no
    state and only scales gradients, whatever their size and the parameters.
    """
    objective = problem.objective
    if not (type(objective) is GuideAction and objective.table and type(params) is Params):
        return None
    extras = problem.transform, problem.linear, problem.mask.input_couplings, problem.mask.biases
    state = optimizer.init(params)
    if any(isinstance(array, Bonds) for array in params) or jax.tree.leaves(state):
        return None
    if any(extra is not None for extra in extras):
        return None
    rng, rates = np.random.default_rng(0), []
    for size in (1e-12, 1.0, 1e12):
        gradient, point = (
            Params(
                *(
                    jnp.asarray(size * rng.normal(size=a.shape), a.dtype)
                    for a in jax.tree.leaves(params)
                )
            )
            for _ in range(2)
        )
        try:
            updates = optimizer.update(gradient, state, point)[0]
        except TypeError:  # it needs the loss
            return None
        rates.append([np.ravel(u / g) for u, g in zip(updates, gradient, strict=True)])  # type: ignore[operator, arg-type, misc]
    ratios = [np.concatenate(each) for each in zip(*rates, strict=True)]
    if all(np.allclose(each, each[0], rtol=1e-6, atol=0) for each in ratios):
        return jnp.array([np.median(each) for each in ratios])
    return None


@jax.jit
def advance(
    count: int | Array, rows: Rows, params: Params, problem: Problem, rates: Float[Array, "3"]
) -> Progress:
    """`count` updates of one row each."""
    objective: GuideAction = problem.objective  # type: ignore[assignment]
    dtype, blocks = params.biases.dtype, -(-len(rows) // _BLOCK)
    order = jnp.pad(rows[:, 0], (0, blocks * _BLOCK - len(rows))).reshape(blocks, _BLOCK)
    free = problem.mask.couplings | problem.mask.couplings.T
    input_rate, coupling_rate, bias_rate = rates.astype(dtype)
    upper = jnp.triu(values(params.couplings), 1)

    def block(n: Array, now: Progress) -> Progress:
        inputs, guides = (array[order[n]].astype(dtype) for array in problem.data)
        objective.check(params, inputs, guides)
        paths = objective.table.lookup(guides).astype(dtype)  # type: ignore[union-attr]
        offsets = input_field(now.params, inputs) - guides
        overlaps = input_rate * matmul(inputs, inputs.T) + bias_rate  # a bias's input is 1

        def digit(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            couplings, totals, losses = carry
            offset = offsets[i] + jnp.sum(overlaps[i][:, None] * totals, axis=0)
            x = paths[i]
            loss, r, total = objective.residuals(x[None], offset[None], couplings)
            change = matmul(jnp.concatenate([r[0], x]).T, jnp.concatenate([x, r[0]]))
            couplings += jnp.where(free, coupling_rate * change, 0).astype(dtype)
            return couplings, totals.at[i].set(total[0].astype(dtype)), losses.at[i].set(loss)

        start = now.params.couplings, jnp.zeros_like(guides), now.losses[n]
        couplings, totals, losses = jax.lax.fori_loop(
            0, jnp.minimum(count - n * _BLOCK, _BLOCK), digit, start
        )
        moved = Params(
            now.params.input_couplings + input_rate * matmul(inputs.T, totals),  # type: ignore[operator]
            couplings,
            now.params.biases + bias_rate * totals.sum(axis=0),
        )
        return Progress(moved, None, now.losses.at[n].set(losses))

    start = Progress(params._replace(couplings=upper + upper.T), None, jnp.zeros(order.shape))
    end = jax.lax.fori_loop(0, -(-count // _BLOCK), block, start)
    couplings = jnp.where(problem.mask.couplings, end.params.couplings, values(params.couplings))
    return Progress(end.params._replace(couplings=couplings), None, end.losses.ravel())
