"""The engine against diffrax, on the MNIST test set and the paper's computer."""

from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from common import Row, arguments, race, report

import thermojax as tj
from thermojax import figures

KEY = jax.random.key(0)
SOLVERS = {"euler": diffrax.Euler(), "heun": diffrax.Heun()}


@partial(jax.jit, static_argnames=("solver", "steps", "layout"))
def with_diffrax(
    key: jax.Array, params: tj.Params, inputs: jax.Array, solver: str, steps: int, layout: str
) -> jax.Array:
    """diffrax at its leanest: the field computed once, diagonal noise, no Brownian tree."""
    couplings = params.couplings + params.couplings.T

    def solve(key: jax.Array, field: jax.Array) -> jax.Array:
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: -(2 * x + 4 * x**3 + field + x @ couplings)),
            diffrax.ControlTerm(
                lambda t, x, _: lineax.DiagonalLinearOperator(jnp.full_like(x, 2**0.5)),
                diffrax.UnsafeBrownianPath(field.shape, key),
            ),
        )
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1, "throw": False}
        start = jnp.zeros_like(field)
        return diffrax.diffeqsolve(
            terms, SOLVERS[solver], 0, 0.2, 0.2 / steps, start, **options
        ).ys[0]

    fields = inputs @ params.input_couplings + params.biases
    if layout == "one state":
        return solve(key, fields)
    return jax.vmap(solve)(jax.random.split(key, len(fields)), fields)


@partial(jax.jit, static_argnames=("integrator", "steps", "noise"))
def with_thermojax(
    key: jax.Array, params: tj.Params, inputs: jax.Array, integrator: str, steps: int, noise: str
) -> tj.Run:
    clock = tj.Clock(0.2, 0.2 / steps)
    return tj.simulate(key, params, inputs, clock=clock, integrator=integrator, noise=noise)


@jax.jit
def without_noise(params: tj.Params, inputs: jax.Array) -> jax.Array:
    """The floor: 200 Euler steps of the force alone."""
    field, couplings = inputs @ params[0] + params[2], params[1] + params[1].T
    return jax.lax.fori_loop(
        0, 200, lambda _, x: x - 1e-3 * (2 * x + 4 * x**3 + field + x @ couplings), 0 * field
    )


def speed(params: tj.Params, inputs: jax.Array) -> list[Row]:
    case = KEY, params, inputs, "euler", 200
    calls = {
        f"diffrax, {each}": partial(with_diffrax, *case, each) for each in ("vmapped", "one state")
    }
    calls |= {
        f"thermojax, {each}": partial(with_thermojax, *case, each)
        for each in ("gaussian", "two-point")
    }
    times = race(calls | {"no noise: the floor": partial(without_noise, params, inputs)}, rounds=15)
    best = min(t for name, t in times.items() if "diffrax" in name)
    return [
        {"Euler, 200 steps": name, "seconds": t, "speed-up": best / t} for name, t in times.items()
    ]


def accuracy(params: tj.Params, inputs: jax.Array, step_counts: tuple[int, ...]) -> list[Row]:
    """Weak error: the bias of each unit's mean final state, as a root mean square.

    The solvers draw different noise, so the mean is over repeats of a few digits, and the
    sampling variance is subtracted. An error within two standard errors of zero is given as that
    bound, and marked as not resolved.
    """
    repeated = jnp.tile(inputs[:4], (len(inputs) // 4, 1))

    def moments(result: Any) -> tuple[np.ndarray, np.ndarray]:
        x = np.asarray(getattr(result, "final", result), float).reshape(-1, 4, 74)
        return x.mean(axis=0), x.var(axis=0, ddof=1) / len(x)

    exact, exact_variance = moments(
        with_thermojax(
            jax.random.key(1), params, repeated, "heun", 10 * max(step_counts), "gaussian"
        )
    )
    methods = {
        name: (with_thermojax, name, "gaussian") for name in ("euler", "heun", "semi-implicit")
    }
    methods["euler, two-point"] = with_thermojax, "euler", "two-point"
    methods |= {f"diffrax {name}": (with_diffrax, name, "vmapped") for name in SOLVERS}
    calls = {
        (name, steps): partial(function, KEY, params, repeated, scheme, steps, option)
        for name, (function, scheme, option) in methods.items()
        for steps in step_counts
    }
    rows = []
    for (name, steps), time in race(calls, rounds=2).items():
        mean, variance = moments(calls[name, steps]())
        square = np.mean((mean - exact) ** 2 - variance - exact_variance)
        bound = 2 * np.sqrt(2 * np.mean((variance + exact_variance) ** 2) / mean.size)
        error = float(max(square, bound) ** 0.5) if np.isfinite(square) else None
        verdict = "diverged" if error is None else "" if square > bound else "not resolved"
        rows.append(
            {"method": name, "steps": steps, "seconds": time, "error": error, "note": verdict}
        )
    return rows


def main() -> None:
    args, computer = arguments(__doc__), tj.load("mnist-paper")
    inputs = jnp.asarray(computer.inputs(tj.data.load("mnist", "test").inputs))
    inputs = inputs[:40] if args.quick else inputs
    tables = {"speed": speed(computer.params, inputs)}
    tables["error against time"] = rows = accuracy(
        computer.params, inputs, (100,) if args.quick else (25, 50, 100, 200)
    )
    with figures.canvas(6.5, 3.6) as (figure, ax):
        for name in dict.fromkeys(row["method"] for row in rows):
            points = [(row["seconds"], row["error"]) for row in rows if row["method"] == name]
            ax.loglog(*np.array(points, float).T, "o--" if "diffrax" in name else "o-", label=name)
        ax.set(
            xlabel=f"seconds for {len(inputs):,} trajectories",
            ylabel="bias of the mean final state",
        )
        if unresolved := [row["error"] for row in rows if row["note"] == "not resolved"]:
            ax.axhspan(ax.get_ylim()[0], 1.05 * max(unresolved), color="0.9", label="not resolved")
        figure.legend(loc="outside right center")
    report(args.out, "engine", tables, figure)


if __name__ == "__main__":
    main()
