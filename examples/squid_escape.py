"""Thermal escape of a dc SQUID from its zero-voltage state, beside the Kramers-Langer rate.

The coordinates are the mean of the two junctions' phases, and half their difference. Energies are
in twice one junction's Josephson energy, and the bias in twice its critical current. The shunts
are the friction, and the junctions' capacitance is the mass.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import root

import thermojax as tj
from thermojax import figures

LOOP = {"screening": 1.0, "flux": 0.25}  # 2·L·Ic and the applied flux, both in flux quanta
KT, MASS, FRICTION = 0.04, 1.0, 1.0


def squid(params: dict[str, float], x: jax.Array, bias: jax.Array) -> jax.Array:
    mean, half_difference = x
    junctions = -jnp.cos(mean) * jnp.cos(half_difference)
    inductor = (half_difference - jnp.pi * params["flux"]) ** 2 / (jnp.pi * params["screening"])
    return junctions + inductor - bias[0] * mean


def has_escaped(x: jax.Array) -> jax.Array:
    return x[0] > jnp.pi  # well beyond the saddle, so that none comes back


def langer(bias: jax.Array) -> tuple[np.ndarray, float, float]:
    """The well's bottom, the barrier in kT, and the rate (Langer, Ann. Phys. 54, 258, 1969)."""
    slope, hessian = (jax.jit(derive(squid, 1)) for derive in (jax.grad, jax.hessian))
    well, saddle = (
        root(lambda x: slope(LOOP, x, bias), guess, jac=lambda x: hessian(LOOP, x, bias)).x
        for guess in ([0.6, 0.4], [2.0, 1.0])
    )
    at_well, at_saddle = (np.linalg.eigvalsh(hessian(LOOP, x, bias)) for x in (well, saddle))
    growth = np.roots([MASS, FRICTION, at_saddle[0]]).max()
    barrier = float(squid(LOOP, saddle, bias) - squid(LOOP, well, bias)) / KT
    attempts = growth / (2 * np.pi) * np.sqrt(at_well.prod() / -at_saddle.prod())
    return well, barrier, attempts * np.exp(-barrier)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/squid"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="two biases, and fewer escapes")
    args, key = parser.parse_args(), jax.random.key(0)
    biases, count = ((0.56, 0.6), 300) if args.quick else ((0.52, 0.54, 0.56, 0.58, 0.6), 2000)
    physics = tj.Physics(energy=squid, units=2, kT=KT, mass=MASS, mobility=1 / FRICTION)
    clock = tj.Clock(4000.0, 0.1)

    results = []
    print("bias   barrier, kT   rate × 10⁴     Langer's")
    for own, bias in zip(jax.random.split(key, len(biases)), biases, strict=True):
        inputs = jnp.full((count, 1), bias)
        well, barrier, theory = langer(inputs[0])
        run = tj.simulate(
            own, LOOP, inputs, physics=physics, clock=clock, x0=well, until=has_escaped
        )
        escapes = int(jnp.isfinite(run.stopped_at).sum())
        rate = escapes / float(run.stopped_at.clip(max=clock.duration).sum())  # some never leave
        error = rate / escapes**0.5
        rates = "{:10.2f} ± {:.2f} {:8.2f}".format(*1e4 * np.array([rate, error, theory]))
        print(f"{bias:4.2f} {barrier:10.2f} {rates}")
        results.append((bias, rate, error, theory))

    options = {"physics": physics, "x0": well, "until": has_escaped, "save": "path"}
    path = tj.simulate(key, LOOP, inputs[0], clock=clock, **options).path
    grid = np.stack(np.meshgrid(np.linspace(-0.2, 3.3, 90), np.linspace(-0.4, 2.4, 90)), axis=-1)
    heights = tj.energy(LOOP, grid, inputs[0], physics=physics) - squid(LOOP, well, inputs[0])
    bias, rate, error, theory = np.transpose(results)
    with figures.canvas(8.4, 3.0, 1, 2) as (figure, (plane, axes)):
        levels = np.arange(-12, 25, 2)
        plane.contour(*grid.transpose(2, 0, 1), heights / KT, levels, colors="0.7", linewidths=0.6)
        plane.plot(*path.T, lw=0.4)
        plane.set(xlabel="mean phase", ylabel="half the difference", title="one escape")
        axes.errorbar(bias, rate, error, fmt="o", label="simulated")
        axes.plot(bias, theory, color="black", lw=1, label="Kramers and Langer")
        axes.set(xlabel="bias current", ylabel="escape rate", yscale="log")
        axes.legend()
    figures.save(args.out / "squid_escape.png", figure)


if __name__ == "__main__":
    main()
