"""A user's own energy: a chain of rotors against diffrax, and the paper's against the built-in."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import lineax
from common import Row, arguments, race, report

import thermojax as tj

KEY, CLOCK, ROTORS = jax.random.key(0), tj.Clock(0.2, 1e-3), 74


def chain(pull: jax.Array, x: jax.Array, torques: jax.Array) -> jax.Array:
    return -pull * jnp.sum(jnp.cos(x[1:] - x[:-1])) - torques @ x


def papers(couplings: jax.Array, x: jax.Array, field: jax.Array) -> jax.Array:
    return jnp.sum(x**2 + x**4 + field * x) + x @ couplings @ x / 2


def papers_matrix_first(couplings: jax.Array, x: jax.Array, field: jax.Array) -> jax.Array:
    return jnp.sum(x**2 + x**4 + field * x) + x @ (couplings @ x) / 2


@partial(jax.jit, static_argnames="batch")
def with_diffrax(pull: jax.Array, torques: jax.Array, batch: str) -> jax.Array:
    """The same energy, step and Gaussian noise, with diffrax's cheapest Brownian motion."""
    slope = jax.grad(chain, argnums=1)
    slope = slope if batch == "vmapped" else jax.vmap(slope, (None, 0, 0))

    def solve(key: jax.Array, torques: jax.Array) -> jax.Array:
        noise = diffrax.UnsafeBrownianPath(torques.shape, key)
        drift = diffrax.ODETerm(lambda t, x, _: -slope(pull, x, torques))
        kicks = diffrax.ControlTerm(
            lambda t, x, _: lineax.DiagonalLinearOperator(jnp.full_like(x, 2**0.5)), noise
        )
        return diffrax.diffeqsolve(
            diffrax.MultiTerm(drift, kicks),
            diffrax.Euler(),
            0.0,
            CLOCK.duration,
            CLOCK.dt,
            jnp.zeros_like(torques),
            adjoint=diffrax.ForwardMode(),
            max_steps=CLOCK.steps + 1,
        ).ys[0]

    if batch == "vmapped":
        return jax.vmap(solve)(jax.random.split(KEY, len(torques)), torques)
    return solve(KEY, torques)


def rotors(count: int, rounds: int) -> list[Row]:
    pull, torques = jnp.float32(4), jax.random.normal(KEY, (count, ROTORS))
    physics = tj.Physics(energy=chain, units=ROTORS)
    calls = {
        f"diffrax, {b}": partial(with_diffrax, pull, torques, b) for b in ("vmapped", "one state")
    }
    for noise in ("gaussian", "two-point"):
        run = partial(tj.simulate, KEY, pull, torques, physics=physics, clock=CLOCK, noise=noise)
        calls[f"thermojax, {noise}"] = lambda run=run: run().final
    times = race(calls, rounds)
    best = min(t for name, t in times.items() if "diffrax" in name)
    return [
        {
            "74 rotors": name,
            "seconds": t,
            "speed-up": best / t,
            "variance": float(calls[name]().var()),
        }
        for name, t in times.items()
    ]


def rewritten(count: int, rounds: int) -> list[Row]:
    computer = tj.load("mnist-paper")
    w, j, b = computer.params
    field = jnp.asarray(computer.inputs(tj.data.load("mnist", "test").inputs[:count])) @ w + b
    couplings = jnp.triu(j, 1) + jnp.triu(j, 1).T
    built_in = tj.Params(jnp.eye(len(b)), j, 0 * b)
    calls = {"built in": partial(tj.simulate, KEY, built_in, field)}
    for name, energy in {"x @ J @ x": papers, "x @ (J @ x)": papers_matrix_first}.items():
        physics = tj.Physics(energy=energy, units=len(b))
        calls[f"a user's, {name}"] = partial(tj.simulate, KEY, couplings, field, physics=physics)
    times = race(calls, rounds)
    return [
        {"the paper's V": name, "seconds": t, "times the built-in": t / times["built in"]}
        for name, t in times.items()
    ]


def main() -> None:
    args = arguments(__doc__)
    size = (40, 1) if args.quick else (10_000, 7)
    report(args.out, "any_energy", {"rotors": rotors(*size), "rewritten": rewritten(*size)})


if __name__ == "__main__":
    main()
