"""The engine against diffrax, and driven runs against constant ones, on the MNIST test set."""

from functools import partial

import jax
import jax.numpy as jnp
from baseline import with_diffrax, with_thermojax
from common import Row, arguments, race, report

import thermojax as tj

KEY = jax.random.key(0)
FADE, LANES, WARM_UP = ((0, 0), (0.4, 1), (1, 1)), 128, 4


@jax.jit
def without_noise(params: tj.Params, inputs: jax.Array) -> jax.Array:
    """The floor: 200 Euler steps of the force alone."""
    field, couplings = inputs @ params[0] + params[2], params[1] + params[1].T
    return jax.lax.fori_loop(
        0, 200, lambda _, x: x - 1e-3 * (2 * x + 4 * x**3 + field + x @ couplings), 0 * field
    )


def speed(params: tj.Params, inputs: jax.Array, rounds: int) -> list[Row]:
    case = KEY, params, inputs
    calls = {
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


@jax.jit
def fading(params: tj.Params, inputs: jax.Array) -> tj.Driven:
    before, after = ((params, rows, tj.Physics()) for rows in (jnp.roll(inputs, 1, axis=0), inputs))
    return tj.drive(KEY, tj.protocols.ramp(before, after, 0.08))


@jax.jit
def lane_by_lane(params: tj.Params, inputs: jax.Array) -> tj.Run:
    """Constant runs with as many rows in each step as a stream has, and as many steps in all."""
    periods = -(-len(inputs) // LANES) + WARM_UP
    batches = inputs[jnp.arange(periods * LANES).reshape(periods, LANES) % len(inputs)]
    return jax.lax.map(partial(tj.simulate, KEY, params), batches)


def driven(params: tj.Params, inputs: jax.Array, rounds: int) -> list[Row]:
    stream = partial(tj.stream, KEY, params, inputs, fade=FADE, lanes=LANES, warm_up=WARM_UP)
    calls = {
        "simulate, all rows at once": partial(tj.simulate, KEY, params, inputs),
        "drive, fading all rows at once": partial(fading, params, inputs),
        f"simulate, {LANES} rows at a time": partial(lane_by_lane, params, inputs),
        f"stream, in {LANES} lanes": stream,
    }
    times = list(race(calls, rounds).items())
    return [
        {"run": name, "seconds": t, "times a constant step as wide": t / times[i // 2 * 2][1]}
        for i, (name, t) in enumerate(times)
    ]


def main() -> None:
    args, computer = arguments(__doc__), tj.load("mnist-paper")
    inputs = jnp.asarray(computer.inputs(tj.data.load("mnist", "test").inputs))
    case = (computer.params, inputs[:40], 1) if args.quick else (computer.params, inputs, 15)
    report(args.out, "engine", {"speed": speed(*case), "driven": driven(*case)})


if __name__ == "__main__":
    main()
