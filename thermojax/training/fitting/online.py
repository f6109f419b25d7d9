"""The paper's online descent, without touching the input couplings at every digit.

Plain SGD changes W by rate · u·totalᵀ for each digit, and reading and writing all of W is most of
a step's cost. But the next digit needs only its field u′·W, which changed by rate · (u′·u) total.
So a block of digits takes its fields from the old W in one product, corrects them with the digits'
overlaps, and updates W once at its end. The result is the same, to rounding.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, PyTree

from thermojax.physics.model.couplings import is_sparse, matmul
from thermojax.physics.model.potential import Params, Physics, input_field
from thermojax.plumbing import backend
from thermojax.plumbing.parallel import leave_sharding_to_compiler
from thermojax.training.fitting.sgd import Descent
from thermojax.training.fitting.step import Problem, Progress, Rows
from thermojax.training.objectives.action import GuideAction


def plain_rates(
    optimizer: optax.GradientTransformation, params: PyTree, problem: Problem
) -> Float[np.ndarray, "3"] | None:
    """The factor that turns each array's gradient into its update, if the shortcut applies.

    It does for the compressed guide action on dense parameters, under `plain_sgd`.
    """
    objective, descent = problem.objective, optimizer.update
    if not (type(objective) is GuideAction and objective.table and isinstance(descent, Descent)):
        return None
    if type(params) is not Params or any(map(is_sparse, params)):
        return None
    extras = problem.transform, problem.linear, problem.mask.input_couplings, problem.mask.biases
    if any(extra is not None for extra in extras):
        return None
    rates: PyTree = descent.rates if isinstance(descent.rates, Params) else [descent.rates] * 3
    return None if any(map(np.ndim, rates)) else -np.array(rates, float)


def _outer_products(a: Float[Array, "few m"], b: Float[Array, "few n"]) -> Float[Array, "m n"]:
    """aᵀb, written out so that it fuses with its use. A product of so few rows is slower."""
    columns, rows = jax.lax.optimization_barrier((a.T, b))
    return reduce(jnp.add, (columns[:, k, None] * rows[k] for k in range(len(b))))


def advance(
    count: int, rows: Rows, params: Params, problem: Problem, rates: Float[np.ndarray, "3"]
) -> Progress:
    """`count` updates of one row each."""
    return _compiled(backend.tuning())(count, rows, params, problem, rates)


@cache
def _compiled(tuning: backend.Tuning) -> Callable[..., Progress]:
    options = {"xla_disable_hlo_passes": tuning.online_passes_off}
    advance = partial(leave_sharding_to_compiler, partial(_in_blocks, tuning))
    return jax.jit(advance, compiler_options=options if tuning.online_passes_off else None)


def _in_blocks(
    tuning: backend.Tuning,
    count: Array,
    rows: Rows,
    params: Params,
    problem: Problem,
    rates: Float[Array, "3"],
) -> Progress:
    objective: GuideAction = problem.objective  # type: ignore[assignment]
    size = tuning.online_block
    (units,), dtype, blocks = params.biases.shape, params.biases.dtype, -(-len(rows) // size)
    order = jnp.pad(rows[:, 0], (0, blocks * size - len(rows))).reshape(blocks, size)
    input_rate, coupling_rate, bias_rate = rates.astype(dtype)

    def padded(array: Array, axes: int = 1) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, -units % tuning.vector)] * axes)

    free = padded(problem.mask.couplings | problem.mask.couplings.T, 2)
    # The residuals need only μ/kT, which is then zero in the padding.
    rate = padded(jnp.broadcast_to(objective.physics.mobility / objective.physics.noise_kT, units))
    wide = replace(objective, physics=Physics(mobility=rate))

    def block(n: Array, now: Progress) -> Progress:
        inputs, guides = (array[order[n]].astype(dtype) for array in problem.data)
        objective.check(params, inputs, guides)
        paths = padded(objective.table.lookup(guides).astype(dtype))  # type: ignore[union-attr]
        offsets = input_field(now.params, inputs) - padded(guides)
        overlaps = input_rate * matmul(inputs, inputs.T) + bias_rate  # a bias's input is 1

        def digit(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            couplings, earlier = carry
            offset = offsets[i] + jnp.sum(overlaps[i][:, None] * wide.summed(earlier), axis=0)
            x = paths[i]
            r = wide.residuals(x[None], offset[None], couplings)[0].astype(dtype)
            change = _outer_products(jnp.concatenate([r, x]), jnp.concatenate([x, r]))
            couplings += jnp.where(free, coupling_rate * change, 0)
            return couplings, jax.lax.dynamic_update_index_in_dim(earlier, r, i, 0)

        # A digit's arithmetic is so slight that each operation's overhead counts. Hence the
        # unsigned index, which needs no test of its sign, and the losses left until afterwards.
        digits = jnp.minimum(count - n * size, size).astype(jnp.uint32)
        start = now.params.couplings, jnp.zeros_like(paths)
        couplings, r = jax.lax.fori_loop(np.uint32(0), digits, digit, start)
        totals, losses = wide.summed(r), objective.actions(r[..., :units])
        moved = Params(
            now.params.input_couplings + _outer_products(inputs, input_rate * totals),
            couplings,
            now.params.biases + bias_rate * totals.sum(axis=0),
        )
        return Progress(moved, None, now.losses.at[n].set(losses))

    w, j, b = jax.tree.leaves(params)
    upper = jnp.triu(j, 1)
    start = Params(padded(w), padded(upper + upper.T, 2), padded(b))
    end = jax.lax.fori_loop(
        0, -(-count // size), block, Progress(start, None, jnp.zeros(order.shape))
    )
    w, both_ways, b = (array[..., :units] for array in end.params)
    j = jnp.where(problem.mask.couplings, both_ways[:units], j)
    return Progress(Params(w, j, b), None, end.losses.ravel())
