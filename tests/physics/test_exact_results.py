"""The dynamics against what can be solved. Each statistical check has a control that fails."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, normal, random_params
from scipy import integrate, linalg

import thermojax as tj
from thermojax.physics.engine.integrators import NAMED

SCHEMES = ["euler", "heun", "semi-implicit"]


def products(x):
    return x[:, :, None] * x[:, None, :]


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["gaussian", "two-point"])
@pytest.mark.parametrize("integrator", SCHEMES)
def test_linear_units_are_an_ornstein_uhlenbeck_process(integrator, noise):
    params, u, x0 = random_params(scale=0.8), np.asarray(normal(3)), np.array([1.0, -1, 0, 2])
    mobility, j2, kT, t = np.array([1.0, 2, 0.5, 1.5]), np.array([1.0, 1.5, 1, 2]), 0.7, 0.4
    physics = tj.Physics(j2=j2, j4=0.0, kT=kT, mobility=mobility)
    options = {"physics": physics, "clock": tj.Clock(t, 1e-3), "x0": x0, "noise": noise}
    x = tj.simulate(KEY, params, np.tile(u, (40_000, 1)), integrator=integrator, **options).final

    def moments(couplings):
        hessian = np.diag(2 * j2) + couplings + couplings.T
        rest = -np.linalg.solve(hessian, u @ params.input_couplings + params.biases)
        decay, thermal = linalg.expm(-t * mobility[:, None] * hessian), kT * np.linalg.inv(hessian)
        return rest + decay @ (x0 - rest), thermal - decay @ thermal @ decay.T

    mean, covariance = moments(np.asarray(params.couplings))
    assert agrees(x, mean)
    assert agrees(products(x - mean), covariance)
    assert not agrees(x, moments(0.8 * np.asarray(params.couplings))[0])
    assert not agrees(products(x - mean), 1.07 * covariance)


def test_free_units_diffuse():
    free = tj.Physics(j2=0.0, j4=0.0, kT=2.0, mobility=3.0)
    x = tj.simulate(KEY, tj.Params.zeros(1, 2), jnp.zeros((40_000, 1)), physics=free).final
    assert agrees(x**2, 2 * 3 * 2 * 0.2)
    assert not agrees(x**2, 3 * 2 * 0.2)


def test_equilibrium_covariance_inverts_a_matrix():
    matrix = np.array([[3.0, 1, -0.5], [1, 2, 0.4], [-0.5, 0.4, 4]])
    params = tj.Params.zeros(1, 3)._replace(couplings=jnp.asarray(matrix))
    options = {"physics": tj.Physics(j2=np.diag(matrix) / 2, j4=0.0), "clock": tj.Clock(4, 0.02)}
    x = tj.simulate(KEY, params, jnp.zeros((40_000, 1)), integrator="heun", **options).final
    assert agrees(products(x), np.linalg.inv(matrix))
    assert not agrees(products(x), np.diag(1 / np.diag(matrix)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("physics", "onsite"),
    [
        (tj.Physics(kT=0.8), lambda x: x**2 + x**4),
        (tj.Physics(j2=-1.5, kT=0.8), lambda x: -1.5 * x**2 + x**4),
        (tj.Physics(potential=lambda x: jnp.cosh(2 * x), kT=0.8), lambda x: np.cosh(2 * x)),
    ],
    ids=["quartic", "bistable", "custom"],
)
def test_one_unit_samples_the_boltzmann_density(physics, onsite):
    params = tj.Params.zeros(1, 1)._replace(biases=jnp.array([0.5]))
    options = {"physics": physics, "clock": tj.Clock(8, 4e-3), "integrator": "heun"}
    x = np.asarray(tj.simulate(KEY, params, jnp.zeros((30_000, 1)), **options).final)
    edges = np.array([-1.1, -0.7, -0.3, 0, 0.3, 0.7, 1.0])

    def cumulative(kT):
        def mass(end):
            return integrate.quad(lambda x: np.exp(-(onsite(x) + 0.5 * x) / kT), -4, end)[0]

        return np.array([mass(edge) for edge in edges]) / mass(4)

    assert agrees(x < edges, cumulative(0.8))
    assert not agrees(x < edges, cumulative(0.95))


@pytest.mark.slow
@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("heun", 2), ("semi-implicit", 1)])
def test_order_without_noise(x64, integrator, order):
    params, u = random_params(scale=2.0), 3 * normal(3)
    force = jax.jit(jax.grad(lambda x: -tj.energy(params, x, u)))
    exact = integrate.solve_ivp(
        lambda _, x: force(x), (0, 0.2), np.zeros(4), rtol=1e-11, atol=1e-13
    )
    options = {"physics": tj.Physics(kT=0.0), "integrator": integrator}
    errors = [
        np.linalg.norm(
            tj.simulate(KEY, params, u, clock=tj.Clock(0.2, dt), **options).final - exact.y[:, -1]
        )
        for dt in (2e-3, 1e-3)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def brownian_path(clock, rows, units):
    """√2·W(t) as `simulate` draws it, read off free units."""
    free, params = tj.Physics(j2=0.0, j4=0.0), tj.Params.zeros(1, units)
    return tj.simulate(
        KEY, params, jnp.zeros((rows, 1)), physics=free, clock=clock, save="path"
    ).path


def solve_with_diffrax(params, u, solver, clock, noise, refinement=1):
    times = clock.dt * jnp.arange(clock.steps + 1)

    def one(u, noise):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: -jax.grad(tj.energy, 1)(params, x, u)),
            diffrax.ControlTerm(lambda *_: jnp.eye(4), diffrax.LinearInterpolation(times, noise)),
        )
        start, save = jnp.zeros(4), diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(
            terms, solver, 0, times[-1], clock.dt / refinement, start, saveat=save
        ).ys

    return jax.vmap(one)(u, noise)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("integrator", "solver"), [("euler", diffrax.Euler), ("heun", diffrax.Heun)]
)
def test_paths_equal_diffraxs_under_the_same_noise(x64, integrator, solver):
    params, u, clock = random_params(), 3 * normal(5, 3), tj.Clock(0.25, 2**-7)
    ours = tj.simulate(KEY, params, u, clock=clock, save="path", integrator=integrator).path
    theirs = solve_with_diffrax(params, u, solver(), clock, brownian_path(clock, 5, 4))
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", SCHEMES)
def test_strong_order_is_one(x64, integrator):
    """Coarse steps on the summed kicks of a fine run, against that run."""
    params, u, fine = random_params(), 3 * normal(200, 3), tj.Clock(0.25, 2**-13)
    reference = tj.simulate(KEY, params, u, clock=fine, integrator="heun").final
    noise, step = brownian_path(fine, 200, 4), NAMED[integrator].step

    def error(stride):
        def one(u, kicks):
            landscape = tj.integrators.Landscape.of(params, u, tj.Physics())
            dt = stride * fine.dt

            def advance(x, kick):
                return x + step(landscape, x, None, dt, kick / (2 * dt) ** 0.5)[0], None

            return jax.lax.scan(advance, jnp.zeros(4), kicks)[0]

        return jnp.abs(jax.vmap(one)(u, jnp.diff(noise[:, ::stride], axis=1)) - reference).mean()

    assert np.log2(error(64) / error(16)) / 2 == pytest.approx(1, abs=0.15)


def test_semi_implicit_keeps_a_stiff_units_variance_and_survives_a_huge_force():
    options = {"clock": tj.Clock(1.0, 0.02), "integrator": "semi-implicit"}
    stiff, rows = tj.Physics(j2=100.0, j4=0.0), jnp.zeros((40_000, 1))
    x = tj.simulate(KEY, tj.Params.zeros(1, 1), rows, physics=stiff, **options).final
    assert agrees(x**2, 1 / 200)
    assert not agrees(x**2, 1 / 200 / 3)  # what the fully implicit step would give
    pushed = tj.Params.zeros(1, 1)._replace(biases=jnp.array([-4e3]))
    assert tj.simulate(KEY, pushed, rows[0], **options).final[0] == pytest.approx(10, abs=0.3)
