"""Sparse couplings: speed against a BCOO Euler loop, the cost of a gradient, and peak memory."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import Row, arguments, in_own_process, peak_megabytes, race, report
from jax.experimental import sparse

import thermojax as tj

KEY, CLOCK, BATCH = jax.random.key(0), tj.Clock(0.1, 1e-3), 16


def lattice(side: int, hubs: int = 0) -> tj.Params:
    """A square lattice, and perhaps a few more units that each touch all of it."""
    pairs, units = tj.topology.lattice(1, (side, side), sparse=True).couplings.pairs, side**2
    spokes = np.stack(np.meshgrid(np.arange(units), units + np.arange(hubs)), -1).reshape(-1, 2)
    strengths = np.random.default_rng(0).normal(size=len(pairs) + len(spokes))
    strengths[len(pairs) :] /= side
    bonds = tj.Bonds(np.vstack([pairs, spokes]), jnp.asarray(strengths, jnp.float32))
    return tj.Params(jnp.ones((1, units + hubs)), bonds, jnp.zeros(units + hubs))


@jax.jit
def with_bcoo(matrix: sparse.BCOO, field: jax.Array) -> jax.Array:
    def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        force = -(2 * x + 4 * x**3 + field + matrix @ x)
        return x + CLOCK.dt * force + (2 * CLOCK.dt) ** 0.5 * jax.random.normal(key, x.shape), None

    return jax.lax.scan(step, jnp.zeros_like(field), jax.random.split(KEY, CLOCK.steps))[0]


def speed(side: int, hubs: int) -> Row:
    params = lattice(side, hubs)
    pairs, units = params.couplings.pairs, len(params.biases)
    entries = jnp.tile(params.couplings.strengths, 2), np.vstack([pairs, pairs[:, ::-1]])
    matrix = sparse.BCOO(entries, shape=(units, units)).sort_indices()
    ours = partial(tj.simulate, KEY, params, jnp.ones((BATCH, 1)), clock=CLOCK)
    times = race({"BCOO": partial(with_bcoo, matrix, jnp.ones((units, BATCH))), "Bonds": ours})
    each = {f"{name}, ns": 1e9 * t / (units * BATCH * CLOCK.steps) for name, t in times.items()}
    return {
        "units": units,
        "hubs": hubs,
        "bonds": len(pairs),
        **each,
        "speed-up": times["BCOO"] / times["Bonds"],
    }


def gradient(steps: int, rows: int) -> Row:
    """A pathwise gradient on mnist-lattice's graph, as its recipe takes one."""
    computer, digits = tj.load("mnist-lattice"), tj.data.load("mnist", "test")[:rows]
    (w, j, b), batch = (
        computer.params,
        (jnp.asarray(computer.inputs(digits.inputs)), digits.targets),
    )
    feeds = jnp.zeros((computer.schema.inputs, len(b))).at[*w.pairs.T].set(w.strengths)
    dense = tj.Params(feeds, jnp.zeros((len(b),) * 2).at[*np.sort(j.pairs).T].set(j.strengths), b)
    objective = tj.training.Pathwise(
        tj.training.CrossEntropy(10, 4.0), clock=tj.Clock(0.2, 0.2 / steps), noise="fast-gaussian"
    )
    run = jax.jit(lambda params, inputs: objective.run(KEY, params, inputs, objective.physics))
    slope = jax.jit(lambda params, batch: objective(KEY, params, batch))
    calls = {
        "run": partial(run, computer.params, batch[0]),
        "gradient": partial(slope, computer.params, batch),
        "with matrices": partial(slope, dense, batch),
    }
    times = race(calls, 40)
    return {
        "steps": steps,
        **{f"{name}, ms": 1e3 * t for name, t in times.items()},
        "gradient over run": times["gradient"] / times["run"],
        "speed-up over matrices": times["with matrices"] / times["gradient"],
    }


def memory(side: int) -> Row:
    jax.block_until_ready(tj.simulate(KEY, lattice(side), jnp.ones(1)))
    return {"units": side**2, "peak, MB": peak_megabytes()}


def main() -> None:
    args = arguments(__doc__)
    cases = [(8, 2)] if args.quick else [(64, 0), (256, 0), (256, 4)]
    tables = {
        "for one unit and step": [speed(*case) for case in cases],
        "mnist-lattice": [gradient(steps, 4 if args.quick else 128) for steps in (10, 30)],
        "one trajectory of 200 steps": [in_own_process(memory, 8 if args.quick else 1000)],
    }
    report(args.out, "sparse", tables)


if __name__ == "__main__":
    main()
