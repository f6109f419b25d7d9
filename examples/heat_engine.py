"""Train the cycle of a heat engine that is one unit, and plot its power against its efficiency.

The unit sits in a spring whose stiffness is set from outside. It is in a hot bath for the first
half of each cycle, and in a cold one for the second. Softening the spring while the unit is hot
gives out more work than stiffening it takes while it is cold.

The work is all that the spring takes out of the unit, and leaves out what drives the spring and
swaps the baths. The unit is overdamped, so no heat goes into warming its motion.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import thermojax as tj
from thermojax import figures, protocols, training

HOT, COLD = 4.0, 1.0
SOFT, STIFF = 0.5, 2.0  # the range of J2
KNOTS = 6  # in each half of the cycle
PHASES = np.r_[np.linspace(0, 0.5, KNOTS), np.linspace(0.5, 1, KNOTS)]


def stiffness(knots: jax.Array) -> jax.Array:
    return SOFT + (STIFF - SOFT) * jax.nn.sigmoid(knots)


def cycle(
    key: jax.Array, knots: jax.Array, period: jax.Array, count: int, cycles: int, dt: float
) -> tuple[jax.Array, jax.Array]:
    """The work given out in a cycle after several others, and the heat taken from the hot bath.

    Time is counted in periods, in which a longer period is the same as a more mobile unit.
    """
    times = np.add.outer(np.arange(cycles), PHASES).ravel()
    j2 = protocols.piecewise(times, jnp.tile(stiffness(knots), cycles))
    kT = protocols.piecewise(times, np.tile(np.repeat([HOT, COLD], KNOTS), cycles))
    engine = tj.Params.zeros(0, 1), jnp.zeros((count, 0)), tj.Physics(j2, 0.0, kT, period)
    save = [cycles - 1.5, cycles - 1, cycles - 0.5]  # a cold half, and then a hot one
    books = tj.drive(
        key, engine, clock=tj.Clock(cycles, dt), integrator="heun", save=save, books=True
    )
    return books.work[:, 0] - books.work[:, 2], books.heat[:, 1] - books.heat[:, 2]


def objective(key: jax.Array, knots: jax.Array, period: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(lambda k: -cycle(key, k, period[0], 256, 4, 0.01)[0].mean())(knots)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/engine"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="two periods, trained briefly")
    args, (learning, scoring) = parser.parse_args(), jax.random.split(jax.random.key(0))
    periods, steps, count = (
        ((1, 8), 60, 20_000) if args.quick else ((0.5, 1, 2, 4, 8, 16), 300, 200_000)
    )

    optimizer, results = optax.adam(optax.cosine_decay_schedule(0.2, steps)), []
    print("period   power, cold kT a unit of time   efficiency")
    for period in map(float, periods):  # each starts from a spring that stands still
        start, data = jnp.zeros(2 * KNOTS), np.array([period])
        knots = training.fit(
            learning, start, objective, optimizer, data, steps=steps, batch_size=1
        ).params
        work, heat = np.asarray(cycle(scoring, knots, jnp.asarray(period), count, 7, 0.0025), float)
        power, efficiency = work.mean() / period, work.mean() / heat.mean()
        errors = (
            np.std([work / period, (work - efficiency * heat) / heat.mean()], axis=1) / count**0.5
        )
        print(f"{period:6g} {power:14.4f} ± {errors[0]:.4f} {efficiency:15.3f} ± {errors[1]:.3f}")
        results.append((efficiency, power, stiffness(knots)))

    with figures.canvas(8.4, 3.0, 1, 2) as (figure, (trade, shapes)):
        for period, (efficiency, power, j2) in zip(periods, results, strict=True):
            trade.plot(efficiency, power, "o", label=f"period {period:g}")
            shapes.plot(np.r_[PHASES, 1], np.r_[j2, j2[0]])
        trade.axvline(1 - COLD / HOT, color="black", lw=1, label="Carnot's limit")
        trade.set(
            xlabel="efficiency", ylabel=r"power ($k_\mathrm{B}T_\mathrm{cold}$ a unit of time)"
        )
        trade.set(xlim=(0, 0.8), ylim=(0, None))
        trade.legend(loc="lower left")
        shapes.axvspan(0, 0.5, color="C3", alpha=0.08, lw=0)
        shapes.set(xlabel="fraction of the cycle (hot, then cold)", ylabel="$J_2$")
    figures.save(args.out / "heat_engine.png", figure)


if __name__ == "__main__":
    main()
