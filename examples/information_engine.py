"""An information engine: a demon lifts a heavy bead with heat from a single bath.

The bead hangs in an optical trap. Whenever it is seen above the trap's centre, the trap jumps to
the same distance above it, which takes no work (Saha and others, arXiv:2011.05478). Lengths are
in the bead's thermal width, and times in its relaxation time.

The power is the heat drawn from the bath. It leaves out what the measurements and the demon's
memory cost, which the second law says is at least as much.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erf

import thermojax as tj
from thermojax import figures, protocols

WEIGHT = 0.84  # in kT per thermal width: the load that gives the most power


def hanging(weight: float, x: jax.Array, centre: jax.Array) -> jax.Array:
    return (x[0] - centre[0]) ** 2 / 2 + weight * x[0]


def ratchet(key: jax.Array, t: jax.Array, x: jax.Array, centre: jax.Array) -> jax.Array:
    return centre + 2 * jnp.maximum(x - centre, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/demon"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="two frequencies")
    args, key = parser.parse_args(), jax.random.key(0)
    frequencies = (0.5, 40) if args.quick else (0.25, 0.5, 1, 2, 5, 10, 20, 40, 100, 200)
    physics, clock, count = tj.Physics(energy=hanging, units=1), tj.Clock(48.0, 0.005), 2000
    settled = 8.0  # by when the engine runs steadily
    watched = np.linspace(0, settled, 161)

    results = []
    print("measurements a relaxation time   power, kT a relaxation time   of which the trap's work")
    for frequency in frequencies:
        times = np.arange(round(clock.duration * frequency)) / frequency
        demon = protocols.feedback(ratchet, jnp.zeros((count, 1)), times)
        options = {"clock": clock, "integrator": "heun", "save": [*watched, clock.duration]}
        books = tj.drive(key, (WEIGHT, demon, physics), "thermal", books=True, **options)
        drawn, work = (
            np.diff(total[:, -2:])[:, 0] / (clock.duration - settled)
            for total in (-books.heat, books.work)
        )
        power, error = drawn.mean(), drawn.std() / count**0.5
        print(f"{frequency:18g} {power:28.4f} ± {error:.4f} {work.mean():22.4f}")
        results.append(power)

    most = WEIGHT * np.sqrt(2 / np.pi) * np.exp(-(WEIGHT**2) / 2) / (1 + erf(WEIGHT / np.sqrt(2)))
    print(f"{'without pause':>18} {most:28.4f}")
    with figures.canvas(8.4, 3.0, 1, 2) as (figure, (climb, powers)):
        climb.plot(watched, books.path[0, :-1, 0], lw=1, label="bead")
        climb.step(times, books.measurements[0, :, 0], where="post", label="trap")
        climb.set(xlabel="time", ylabel="height", xlim=(0, settled))
        climb.set_ylim(-3, float(books.measurements[0, times <= settled].max()) + 1)
        climb.legend()
        powers.semilogx(frequencies, results, "o", label="simulated")
        powers.axhline(most, color="black", lw=1, label="exact, measuring without pause")
        powers.set(
            xlabel="measurements a relaxation time", ylabel=r"power ($k_\mathrm{B}T$ in that time)"
        )
        powers.set_ylim(0, 0.33)
        powers.legend(loc="lower right")
    figures.save(args.out / "information_engine.png", figure)


if __name__ == "__main__":
    main()
