"""Erase a bit with as little work as the time allows, and watch it near Landauer's kT ln 2.

The bit is a bistable unit, in either well with equal chance. The protocol lowers the barrier and
tilts the wells so that the unit ends on the right. It is trained through the simulation.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.special import xlogy

import thermojax as tj
from thermojax import figures, training

DEEP = -6.0  # J2 of the resting bit: a barrier of J2²/4 = 9 kT
KNOTS = 11


def erase(
    key: jax.Array, knots: jax.Array, clock: tj.Clock, count: int, **options: object
) -> tj.Driven:
    """`knots` are the (J2, bias) that the protocol passes through, from rest and back to rest."""
    rest = jnp.array([[DEEP, 0.0]])
    times = np.r_[
        0, np.linspace(0, clock.duration, KNOTS), clock.duration
    ]  # it may jump at its ends
    curve = tj.protocols.piecewise(times, jnp.vstack([rest, knots, rest]))

    def protocol(t: jax.Array) -> tuple[tj.Params, jax.Array, tj.Physics]:
        j2, bias = curve(t)
        params = tj.Params.zeros(inputs=0, units=1)._replace(biases=bias[None])
        return params, jnp.zeros((count, 0)), tj.Physics(j2=j2)

    return tj.drive(key, protocol, "thermal", clock=clock, integrator="heun", **options)


@dataclass(frozen=True)
class Cost:
    """The objective: the mean work, and a fine for ending on the wrong side."""

    clock: tj.Clock

    def __call__(self, key: jax.Array, knots: jax.Array, _: object) -> tuple[jax.Array, jax.Array]:
        def cost(knots: jax.Array) -> jax.Array:
            run = erase(key, knots, self.clock, 256)
            return run.work.mean() + 12 * jax.nn.sigmoid(-4 * run.final).mean()

        return jax.value_and_grad(cost)(knots)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/erase"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="two durations, trained briefly")
    args, (learning, scoring) = parser.parse_args(), jax.random.split(jax.random.key(0))
    durations, steps = ((1, 4), 60) if args.quick else ((1, 2, 4, 8, 16, 32), 150)

    # A first guess: lower the barrier, tilt, and raise it again.
    s = np.linspace(0, 1, KNOTS)
    knots = jnp.stack(
        [
            np.interp(s, [0, 0.4, 0.6, 1], [-4, 0, -1, -4]),
            np.interp(s, [0, 0.4, 0.8, 1], [0, -1, -4, -3]),
        ],
        1,
    )
    results = []
    print("duration   work, kT     errors   Landauer's bound for those")
    for duration in durations:  # each starts from the protocol of the one before
        optimizer = optax.chain(
            optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(0.1, steps))
        )
        knots = training.fit(
            learning,
            knots,
            Cost(tj.Clock(duration, 0.01)),
            optimizer,
            np.zeros(1),
            steps=steps,
            batch_size=1,
        ).params
        run = erase(scoring, knots, tj.Clock(duration, 0.002), 20_000)
        work, error, wrong = run.work.mean(), run.work.std() / 20_000**0.5, np.mean(run.final < 0)
        bound = np.log(2) + xlogy(wrong, wrong) + xlogy(1 - wrong, 1 - wrong)
        print(f"{duration:8} {work:6.3f} ± {error:.3f} {wrong:7.2%} {bound:8.3f}")
        results.append((work, 100 * wrong, bound))

    work, wrong, bound = np.array(results).T
    paths = erase(scoring, knots, tj.Clock(duration, 0.01), 12, save="path").path[..., 0]
    with figures.canvas(9.6, 2.8, 1, 3) as (figure, (cost, errors, example)):
        cost.semilogx(durations, work, "o-", label="work of the protocol")
        cost.axhline(np.log(2), color="black", lw=1, label=r"$k_\mathrm{B}T \ln 2$")
        cost.plot(durations, bound, ":", color="black", label="the bound, allowing for errors")
        cost.set(xlabel="duration", ylabel=r"work ($k_\mathrm{B}T$)", ylim=(0, None))
        cost.legend()
        errors.semilogx(durations, wrong, "o-", color="C1")
        errors.set(xlabel="duration", ylabel="bits left on the wrong side (%)", ylim=(0, None))
        example.plot(
            np.linspace(0, duration, paths.shape[1]), paths.T, lw=0.3, color="C0", alpha=0.6
        )
        example.set(xlabel="time", ylabel="$x$", title="twelve erasures")
    figures.save(args.out / "erase_bit.png", figure)


if __name__ == "__main__":
    main()
