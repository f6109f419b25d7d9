"""The engine against a plain loop and diffrax; what driving, streaming and saving add to it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from baseline import with_diffrax, with_scan, with_thermojax
from common import Row, arguments, race, report

import thermojax as tj

KEY = jax.random.key(0)
FADE = (0, 0), (0.4, 1), (1, 1)


@jax.jit
def without_noise(params: tj.Params, inputs: jax.Array) -> jax.Array:
    """The floor: 200 Euler steps of the force alone."""
    field, couplings = inputs @ params[0] + params[2], params[1] + params[1].T
    return jax.lax.fori_loop(
        0, 200, lambda _, x: x - 1e-3 * (2 * x + 4 * x**3 + field + x @ couplings), 0 * field
    )


def speed(params: tj.Params, inputs: jax.Array, rounds: int) -> list[Row]:
    case = KEY, params, inputs
    calls = {"a plain lax.scan": partial(with_scan, *case)}
    calls |= {
        f"diffrax, {each}": partial(with_diffrax, *case, "Euler", 200, each)
        for each in ("vmapped", "one state")
    }
    calls |= {
        f"thermojax, {each}": partial(with_thermojax, *case, "euler", 200, each)
        for each in ("gaussian", "fast-gaussian", "two-point")
    }
    times = race(calls | {"no noise: the floor": partial(without_noise, params, inputs)}, rounds)
    best = min(t for name, t in times.items() if "diffrax" in name)
    return [
        {"Euler, 200 steps": name, "seconds": t, "speed-up": best / t} for name, t in times.items()
    ]


def driven(params: tj.Params, inputs: jax.Array, rounds: int) -> list[Row]:
    before, physics = jnp.roll(inputs, 1, axis=0), tj.Physics()
    declared = params, tj.protocols.ramp(before, inputs, 0.08), physics

    def plain(before: jax.Array, inputs: jax.Array) -> tj.Driven:
        def protocol(t: jax.Array) -> tuple[tj.Params, jax.Array, tj.Physics]:
            return params, before + jnp.minimum(t / 0.08, 1) * (inputs - before), physics

        return tj.drive(KEY, protocol)

    calls = {
        "simulate": partial(tj.simulate, KEY, params, inputs),
        "stream": partial(tj.stream, KEY, params, inputs, fade=FADE),
        "drive, a declared fade": partial(tj.drive, KEY, declared),
        "the same with books": partial(tj.drive, KEY, declared, books=True),
    }
    slow = {
        "the fade as a plain function, in jit": partial(jax.jit(plain), before, inputs),
        "the same outside jit": partial(plain, before, inputs),
    }
    return ratios(race(calls, rounds) | race(slow, 1), "all the rows", "simulate")


def saving(steps: int, rounds: int) -> list[Row]:
    """Chosen times of a long run of 16 rows and 4 units, against its whole path."""
    clock = tj.Clock(steps * 1e-3, 1e-3)
    run = partial(tj.simulate, KEY, tj.Params.zeros(1, 4), jnp.zeros((16, 1)), clock=clock)
    times = np.arange(1, steps + 1) * clock.dt
    saves = {
        "the whole path": "path",
        f"{steps:,} times": times,
        f"{steps // 2:,} times": times[::2],
    }
    calls = {name: partial(run, save=save) for name, save in saves.items()}
    return ratios(race(calls, rounds), "saved", "the whole path")


def ratios(times: dict[str, float], title: str, base: str) -> list[Row]:
    return [
        {title: name, "seconds": t, f"times {base}": t / times[base]} for name, t in times.items()
    ]


def main() -> None:
    args, computer = arguments(__doc__), tj.load("mnist-paper")
    inputs = jnp.asarray(computer.inputs(tj.data.load("mnist", "test").inputs))
    case = (computer.params, inputs[:40], 1) if args.quick else (computer.params, inputs, 15)
    tables = {"speed": speed(*case), "driven": driven(*case)}
    report(args.out, "engine", tables | {"saving": saving(40 if args.quick else 40_000, case[2])})


if __name__ == "__main__":
    main()
