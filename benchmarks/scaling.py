"""Time and memory of a simulation against the number of trajectories and of units."""

from functools import partial

import jax
import jax.numpy as jnp
from common import Row, arguments, in_own_process, peak_megabytes, report, seconds

import thermojax as tj
from thermojax import figures


def measure(trajectories: int, units: int) -> Row:
    """200 Gaussian Euler steps, in a process of its own so that its peak memory is its own."""
    keys = jax.random.split(jax.random.key(0), 4)
    couplings = jax.random.normal(keys[0], (units, units)) * 10 / units**0.5
    params = tj.Params(jax.random.normal(keys[1], (784, units)), couplings, jnp.zeros(units))
    inputs = jnp.tile(jax.random.normal(keys[2], (100, 784)), (trajectories // 100, 1))
    program = jax.jit(tj.simulate).lower(keys[3], params, inputs).compile()
    time = min(
        seconds(partial(program, keys[3], params, inputs))
        for _ in range(1 if trajectories * units > 1e6 else 5)
    )
    return {
        "trajectories": trajectories,
        "units": units,
        "seconds": time,
        "µs a trajectory": 1e6 * time / trajectories,
        "peak MB, less inputs and results": peak_megabytes()
        - (inputs.nbytes + 4 * trajectories * (units + 1)) / 1e6,
    }


def main() -> None:
    args = arguments(__doc__)
    sweeps = {
        "trajectories": [(count, 74) for count in (10_000, 100_000, 1_000_000)],
        "units": [(500, units) for units in (74, 256, 1024, 4096)],
    }
    sweeps = {name: [(100, 74)] for name in sweeps} if args.quick else sweeps
    tables = {
        name: [in_own_process(measure, *case) for case in cases] for name, cases in sweeps.items()
    }
    with figures.canvas(7, 3, 1, 2) as (figure, axes):
        for ax, (name, rows) in zip(axes, tables.items(), strict=True):
            ax.loglog([row[name] for row in rows], [row["seconds"] for row in rows], "o-")
            ax.set(xlabel=name, ylabel="seconds")
    report(args.out, "scaling", tables, figure)


if __name__ == "__main__":
    main()
