"""The three gradients of the guide action: time, compile time, memory and disagreement."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import Row, arguments, race, report
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import thermojax as tj
from thermojax import figures
from thermojax.training import GuideAction, fit, plain_sgd

KEY = jax.random.key(0)
GRADIENTS = ("autodiff", "analytic", "compressed")
PAPER = {"units": 74, "steps": 200, "batch": 1}
SWEEPS = {"units": (74, 256, 1024), "steps": (50, 200, 800), "batch": (1, 16, 256)}


def examples(rows: int, units: int) -> tuple[jax.Array, jax.Array]:
    """Inputs and guide biases of the paper's sizes. The cost does not depend on their values."""
    first, second = jax.random.split(KEY)
    biases = 220 * jnp.tanh(jax.random.normal(second, (rows, units)))
    return 1.75 * jax.random.normal(first, (rows, 784)), biases


def disagreement(params: tj.Params, exact: tj.Params) -> float:
    ours, theirs = ravel_pytree(params)[0], ravel_pytree(exact)[0]
    return float(jnp.linalg.norm(ours - theirs) / jnp.linalg.norm(theirs))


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
    grads = {name: call()[1] for name, call in calls.items()}
    return [
        {"units": units, "steps": steps, "batch": batch, "gradient": name}
        | {"µs a digit": 1e6 * times[name] / batch, **rows[name]}
        | {"disagreement": disagreement(grads[name], grads["autodiff"])}
        for name in GRADIENTS
    ]


def by_hand(
    key: jax.Array, params: tj.Params, batch: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, tj.Params]:
    """The leanest `jax.grad` of the full action: one digit, with the paper's constants built in."""
    (u,), (guide,) = batch
    path = jax.lax.scan(
        lambda x, _: (x - 1e-3 * (2 * x + 4 * x**3 + guide), x), 0 * guide, length=201
    )[1]

    def action(p: tj.Params) -> jax.Array:
        x, upper = path[:-1], jnp.triu(p.couplings, 1)
        slope = 2 * x + 4 * x**3 + u @ p.input_couplings + p.biases + x @ (upper + upper.T)
        return jnp.sum((jnp.diff(path, axis=0) + 1e-3 * slope) ** 2) / 4e-3

    return jax.value_and_grad(action)(params)


def online(digits: int) -> list[Row]:
    """The paper's online run from cold: tables, compilation and shuffling included.

    The short run is timed before and after the long one, in case the machine's speed drifts.
    """
    data, start = examples(min(digits, 60_000), 74), tj.Params.zeros(784, 74)
    objectives = {"compressed": partial(GuideAction.build, data[1]), "by hand": lambda: by_hand}
    times, results = {name: [] for name in objectives}, {}
    for name in ("compressed", "by hand", "compressed"):
        jax.block_until_ready(data)
        jax.clear_caches()
        began = time.perf_counter()
        objective = objectives[name]()
        run = fit(KEY, start, objective, plain_sgd(1e-5), data, steps=digits, batch_size=1)
        times[name].append(time.perf_counter() - began)
        results[name] = run.params
    return [
        {"gradient": name, "digits": digits, "seconds": np.round(times[name], 1).tolist()}
        | {"times the default": np.mean(times[name]) / np.mean(times["compressed"])}
        | {"disagreement": disagreement(results[name], results["by hand"])}
        for name in objectives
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
