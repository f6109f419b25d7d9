"""The paper's computer by hand, and in diffrax at its leanest: no Brownian tree, one field."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import lineax

import thermojax as tj

# The last three are of higher order for additive noise, and need its space-time Lévy area.
SOLVERS = ("Euler", "Heun", "SEA", "ShARK", "SRA1")


@partial(jax.jit, static_argnames=("solver", "steps", "layout"))
def with_diffrax(
    key: jax.Array,
    params: tj.Params,
    inputs: jax.Array,
    solver: str,
    steps: int,
    layout: str = "one state",
) -> jax.Array:
    couplings = params.couplings + params.couplings.T
    area = diffrax.BrownianIncrement if solver in SOLVERS[:2] else diffrax.SpaceTimeLevyArea

    def solve(key: jax.Array, field: jax.Array) -> jax.Array:
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: -(2 * x + 4 * x**3 + field + x @ couplings)),
            diffrax.ControlTerm(
                lambda t, x, _: lineax.DiagonalLinearOperator(jnp.full_like(x, 2**0.5)),
                diffrax.UnsafeBrownianPath(field.shape, key, area),
            ),
        )
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1, "throw": False}
        method, start = getattr(diffrax, solver)(), jnp.zeros_like(field)
        return diffrax.diffeqsolve(terms, method, 0, 0.2, 0.2 / steps, start, **options).ys[0]

    fields = inputs @ params.input_couplings + params.biases
    if layout == "one state":
        return solve(key, fields)
    return jax.vmap(solve)(jax.random.split(key, len(fields)), fields)


@jax.jit
def with_scan(key: jax.Array, params: tj.Params, inputs: jax.Array) -> jax.Array:
    """200 Euler steps, as most users would write them."""
    field, couplings = inputs @ params[0] + params[2], params[1] + params[1].T

    def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        force = -(2 * x + 4 * x**3 + field + x @ couplings)
        return x + 1e-3 * force + 2e-3**0.5 * jax.random.normal(key, x.shape), None

    return jax.lax.scan(step, jnp.zeros_like(field), jax.random.split(key, 200))[0]


@partial(jax.jit, static_argnames=("integrator", "steps", "noise"))
def with_thermojax(
    key: jax.Array, params: tj.Params, inputs: jax.Array, integrator: str, steps: int, noise: str
) -> jax.Array:
    clock = tj.Clock(0.2, 0.2 / steps)
    return tj.simulate(key, params, inputs, clock=clock, integrator=integrator, noise=noise).final
