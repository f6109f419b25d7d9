"""A key gives the run that it gave in earlier releases.

Release 7606017 wrote `frozen/runs-2.npz`, and release e997bd1 wrote `frozen/runs-3.npz`.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, ROOT, normal, random_params, relative_error, slow_except, sparse_params

import thermojax as tj
from thermojax import equilibrium, hardware, linalg, protocols

CLOCK, HEAVY = tj.Clock(0.07, 0.002), tj.Physics(mass=0.02)
FADE = ((0, 0), (0.2, 0.7), (0.6, 1), (1, 1))
FLAWS = hardware.Imperfections(coupling_scatter=0.1, clock_jitter=0.2, readout_noise=0.1)


def simulated(params=random_params, **options):
    return tj.simulate(KEY, params(), normal(5, 3), clock=CLOCK, **options)


def streamed(rows=9, **options):
    return tj.stream(KEY, random_params(), 3 * normal(rows, 3), fade=FADE, **options)


def driven(kind):
    a, b = ((random_params(seed=s), normal(5, 3, seed=s), tj.Physics(kT=1.0 + s)) for s in (0, 3))
    protocol = {
        "fade": protocols.ramp(a, (a[0], b[1], a[2]), 0.05),
        "sequence": protocols.reverse(
            protocols.sequence((protocols.ramp(a, b, 0.02), 0.03), (protocols.hold(a), 0.04)), 0.07
        ),
        "function": lambda t: (a[0], jnp.sin(30 * t) * a[1], tj.Physics(j2=1 + 9 * t)),
        "python": lambda t: a if t < 0.03 else b,
    }[kind]
    return tj.drive(KEY, protocol, 0.2, clock=CLOCK)


def on_a_chip(method):
    chip = hardware.fabricate(KEY, FLAWS, random_params(), HEAVY)
    return getattr(chip, method)(KEY, random_params(), normal(5, 3)).final


RUNS = {
    "euler": partial(simulated, save=[0.07, 0.0, 0.01]),
    "heun": partial(simulated, integrator="heun", noise="two-point", save="path"),
    "semi-implicit": partial(simulated, integrator="semi-implicit", noise="fast-gaussian"),
    "bonds": partial(simulated, sparse_params),
    "inertia": lambda: simulated(physics=HEAVY, x0=0.5).final,
    "stream": partial(streamed, 200),
    "paced stream": lambda: streamed(pace=1 + normal(9) / 5, lanes=2, save=[0.1]),
    "stream with inertia": lambda: streamed(physics=HEAVY)[:2],
    "chip": partial(on_a_chip, "run"),
    "chip's stream": partial(on_a_chip, "stream"),
    **{kind: partial(driven, kind) for kind in ("fade", "sequence", "function", "python")},
}


BONDS = pytest.param("bonds", marks=pytest.mark.quick)
OTHERS = slow_except(sorted(RUNS.keys() - {"bonds"}), "euler", "heun", "inertia", "stream", "fade")


@pytest.mark.parametrize("name", [BONDS, *OTHERS])
def test_a_key_gives_the_released_run(name):
    with np.load(ROOT / "tests" / "frozen" / "runs-2.npz") as released:
        assert relative_error(RUNS[name](), released[name]) < 1e-5


LINEAR, MATRIX = tj.Physics(j2=2.0, j4=0.0), [[2.0, 1.0], [1.0, 2.0]]
BATHS = tj.Physics(kT=[1.0, 4.0, 0.5, 2.0], mass=[0.02, 0.0, 0.0, 0.05])


def drawn(params=random_params, **options):
    found = equilibrium.sample(KEY, params(), normal(3), 5, **options)
    return found.states, found.energy


def uncoupled_params():
    return random_params(scale=0.0)


def averaged(physics):
    clock = tj.Clock(200.0, 0.02)
    found = equilibrium.average(
        KEY, jnp.square, random_params(), normal(3), physics=physics, clock=clock
    )
    return found.value, found.work


RUNS_3 = {
    "books": partial(simulated, physics=BATHS, v0=0.3, books=True, save=[0.01, 0.07]),
    "leimkuhler-matthews": partial(simulated, integrator="leimkuhler-matthews"),
    "exact": partial(simulated, physics=LINEAR, integrator="exact"),
    "stream with a state": partial(streamed, integrator="leimkuhler-matthews", books=True),
    "sampled": lambda: tj.drive(
        KEY, (random_params(), protocols.sampled(normal(8, 3), 0.01), tj.Physics()), clock=CLOCK
    ),
    "thermal start": partial(
        simulated, physics=tj.Physics(j2=2.0, j4=0.0, mass=0.02), x0="thermal"
    ),
    "linear draws": partial(drawn, physics=LINEAR, held={1: 0.5}),
    "uncoupled draws": partial(drawn, uncoupled_params),
    "coupled draws": drawn,
    "average": partial(averaged, tj.Physics()),
    "solve": lambda: linalg.solve(KEY, MATRIX, [4.0, 5.0]),
    "expm": lambda: linalg.expm(KEY, MATRIX),
}


@pytest.mark.parametrize("name", slow_except(RUNS_3, "books", "exact", "linear draws", "solve"))
def test_a_key_gives_the_run_of_the_third_release(name):
    with np.load(ROOT / "tests" / "frozen" / "runs-3.npz") as released:
        assert relative_error(RUNS_3[name](), released[name]) < 1e-4
