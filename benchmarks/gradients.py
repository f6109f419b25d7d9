"""The three gradients of the guide action: time, compile time, memory and disagreement."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import Row, arguments, race, report, seconds
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import thermojax as tj
from thermojax import figures
from thermojax.training import Fit, GuideAction, fit

KEY = jax.random.key(0)
GRADIENTS = ("autodiff", "analytic", "compressed")
PAPER = {"units": 74, "steps": 200, "batch": 1}
SWEEPS = {"units": (74, 256, 1024), "steps": (50, 200, 800), "batch": (1, 16, 256)}


def examples(rows: int, units: int) -> tuple[jax.Array, jax.Array]:
    """Inputs and guide biases of the paper's sizes. The cost does not depend on their values."""
    first, second = jax.random.split(KEY)
    biases = 220 * jnp.tanh(jax.random.normal(second, (rows, units)))
    return 1.75 * jax.random.normal(first, (rows, 784)), biases


def compare(units: int, steps: int, batch: int) -> list[Row]:
    """One call of each objective, guide paths included."""
    data, rng = examples(batch, units), np.random.default_rng(0)
    params = jax.tree.map(
        lambda a: jnp.asarray(rng.normal(size=a.shape)), tj.Params.zeros(784, units)
    )
    rows, calls = {}, {}
    for gradient in GRADIENTS:
        objective = GuideAction.build(data[1], clock=tj.Clock(0.2, 0.2 / steps), gradient=gradient)
        start = time.perf_counter()
        program = jax.jit(GuideAction.__call__).lower(objective, KEY, params, data).compile()
        calls[gradient] = partial(program, objective, KEY, params, data)
        rows[gradient] = {
            "compile, s": time.perf_counter() - start,
            "scratch, MB": program.memory_analysis().temp_size_in_bytes / 1e6,
        }
    times = race(calls, rounds=20)
    values = {name: ravel_pytree(call()[1])[0] for name, call in calls.items()}
    exact = values["autodiff"]
    return [
        {"units": units, "steps": steps, "batch": batch, "gradient": name}
        | {"µs a digit": 1e6 * times[name] / batch, **rows[name]}
        | {"disagreement": float(jnp.linalg.norm(values[name] - exact) / jnp.linalg.norm(exact))}
        for name in GRADIENTS
    ]


def online(digits: int) -> list[Row]:
    """The paper's whole online run from cold: tables, compilation and shuffling included."""
    inputs, biases = examples(min(digits, 60_000), 74)

    def train(gradient: str) -> Fit:
        objective, start = GuideAction.build(biases, gradient=gradient), tj.Params.zeros(784, 74)
        return fit(
            KEY, start, objective, optax.sgd(1e-5), (inputs, biases), steps=digits, batch_size=1
        )

    times = {}
    for name in ("compressed", "autodiff"):
        jax.clear_caches()
        times[name] = seconds(partial(train, name))
    return [
        {
            "gradient": name,
            "digits": digits,
            "seconds": t,
            "times the default": t / times["compressed"],
        }
        for name, t in times.items()
    ]


def plot(rows: list[Row]) -> Figure:
    with figures.canvas(9, 5.2, 2, 3, sharey="row", sharex="col") as (figure, axes):
        for column, swept in zip(axes.T, SWEEPS, strict=True):
            line = [r for r in rows if all(r[n] == v for n, v in PAPER.items() if n != swept)]
            for ax, quantity in zip(column, ("µs a digit", "scratch, MB"), strict=True):
                for name in GRADIENTS:
                    points = sorted((r[swept], r[quantity]) for r in line if r["gradient"] == name)
                    ax.loglog(*zip(*points, strict=True), "o-", label=name)
                ax.set(xlabel=swept, ylabel=quantity)
                ax.set_xticks(SWEEPS[swept], map(str, SWEEPS[swept]))
                ax.set_xticks([], minor=True)
                ax.label_outer()
        axes[0, 0].legend()
    return figure


def main() -> None:
    args = arguments(__doc__)
    sweeps = {name: values[:1] if args.quick else values for name, values in SWEEPS.items()}
    cases = dict.fromkeys(tuple((PAPER | {n: v}).values()) for n in sweeps for v in sweeps[n])
    rows = [row for case in cases for row in compare(*case)]
    tables = {"one gradient": rows, "online training": online(200 if args.quick else 990_000)}
    report(args.out, "gradients", tables, plot(rows))


if __name__ == "__main__":
    main()
