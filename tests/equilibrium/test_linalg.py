"""Linear units: their exact integrator, and the linear algebra that they do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import KEY, agrees, dense, normal, relative_error, slope_along, sparse_params, units

import thermojax as tj
from thermojax import hardware, linalg, protocols

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
B = np.array([1.0, -2.0, 0.5, 3.0])


def matrix(condition=10.0):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    return turn * np.geomspace(3 / condition, 3, 4) @ turn.T


PROBLEMS = {
    "solve": (lambda key, a, **o: linalg.solve(key, a, B, **o), lambda a: np.linalg.solve(a, B)),
    "inverse": (linalg.inverse, np.linalg.inv),
    "logdet": (linalg.logdet, lambda a: np.linalg.slogdet(a)[1]),
    "expm": (linalg.expm, scipy.linalg.expm),
}


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.01, 1.0, 1000.0])
def test_one_exact_step_has_the_mean_and_covariance_of_lyapunovs_equation(dt):
    a, kT, mobility = matrix(), np.array([0.5, 1.0, 0.0, 4.0]), np.array([1.0, 0.2, 3.0, 1.0])
    physics = tj.Physics(np.diag(a) / 2, 0.0, kT, mobility)
    options = {"physics": physics, "clock": tj.Clock(dt, dt), "x0": 1.0}
    x = tj.simulate(KEY, units(-B, a), jnp.zeros((20_000, 0)), integrator="exact", **options).final
    rates, rest = mobility[:, None] * a, np.linalg.solve(a, B)
    decay = scipy.linalg.expm(-rates * dt)
    steady = scipy.linalg.solve_continuous_lyapunov(rates, 2 * np.diag(mobility * kT))
    x = np.asarray(x, float) - rest - decay @ (1 - rest)
    assert agrees(x, 0)
    assert agrees(x[:, :, None] * x[:, None], steady - decay @ steady @ decay.T)
    assert not agrees(x**2, 1.1 * np.diag(steady - decay @ steady @ decay.T))


@pytest.mark.slow
def test_exact_steps_follow_a_protocol_and_its_gradient(x64):
    def final(spring, integrator="exact", dt=0.01):
        ends = [
            (units(-B, s * matrix()), jnp.zeros(0), tj.Physics(2.0, 0.0, 0.0)) for s in (1, spring)
        ]
        ramp, clock = protocols.ramp(*ends, 1.0), tj.Clock(1.0, dt)
        return tj.drive(KEY, ramp, clock=clock, integrator=integrator).final[0]

    assert relative_error(final(-1.0), final(-1.0, "heun", 0.001)) < 1e-4
    assert relative_error(final(-1.0), final(1.0)) > 0.01
    assert relative_error(jax.grad(final)(1.0), slope_along(final, 1.0, 1.0)) < 1e-6


@pytest.mark.slow
def test_exact_steps_take_bonds_and_free_units_and_refuse_others():
    options = {"physics": tj.Physics(j2=3.0, j4=0.0), "integrator": "exact"}
    a, b = (
        tj.simulate(KEY, p, normal(5, 3), **options)
        for p in (sparse_params(), dense(sparse_params()))
    )
    assert relative_error(a, b) < 1e-4
    free = options | {"physics": tj.Physics(0.0, 0.0), "clock": tj.Clock(50.0, 50.0)}
    assert agrees(tj.simulate(KEY, units([0.0]), jnp.zeros((9000, 0)), **free).final ** 2, 100)
    with pytest.raises(ValueError, match="only for linear units"):
        tj.simulate(KEY, units([0.0]), jnp.zeros(0), integrator="exact")


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_answers_scatter_about_the_truth_by_their_errors(name):
    device, digital = PROBLEMS[name]
    found = [device(key, matrix(), tolerance=0.03) for key in jax.random.split(KEY, 40)]
    values, errors = (np.array([each[part] for each in found]) for part in (0, 1))
    truth = digital(matrix())
    assert agrees(values, truth)
    assert not agrees(values, truth + 0.05 * np.abs(truth).max(initial=1))
    misses = ((values - truth) / errors).reshape(40, -1)[:, 0] ** 2
    assert agrees(misses, 1.07)  # Student's t, with 31 degrees of freedom
    assert not agrees(misses, 4)
    assert np.linalg.norm(errors[0]) <= 0.03 * max(np.linalg.norm(values[0]), name == "logdet")


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_condition_number_of_2000_is_right_or_said_to_need_longer(name):
    device, digital = PROBLEMS[name]
    found = device(KEY, a := matrix(2000))
    assert np.linalg.norm(found.value - digital(a)) < 0.06 * np.linalg.norm(digital(a))
    with pytest.raises(ValueError, match="time is too short"):
        device(KEY, a, max_time=100)
    limit = 2 * device(KEY, matrix()).time
    with pytest.warns(UserWarning, match="time is too short"):
        assert device(KEY, matrix(), tolerance=1e-4, max_time=limit).time <= limit


def test_time_and_work_are_those_of_the_physics():
    a = matrix()
    coarse, fine = (linalg.inverse(KEY, a, tolerance=t) for t in (0.01, 0.0025))
    assert 8 < fine.time / coarse.time < 32
    found = linalg.solve(KEY, np.diag([1.0, 4.0]), [0.0, 7.0])  # the force off at x = force/1
    assert found.work == pytest.approx(32 * 1000, rel=0.03)
    assert found.settling == pytest.approx(32 * 12 * 4)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_the_numbers_makes_no_difference(scale):
    usual = linalg.solve(KEY, matrix(), B).value
    assert relative_error(linalg.solve(KEY, scale * matrix(), B).value * scale, usual) < 1e-3
    assert not linalg.solve(KEY, matrix(), 0 * B).value.any()


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_flawed_chip_gives_a_nearby_answer(name):
    device, digital = PROBLEMS[name]
    flaws = hardware.Imperfections(
        coupling_scatter=0.05, j2_scatter=0.05, readout_noise=0.1, bits=6
    )
    a, options = matrix(3), {"tolerance": 0.004, "imperfections": flaws}
    found = [device(key, a, **options) for key in jax.random.split(KEY, 4)]
    miss = np.mean([np.linalg.norm(each.value - digital(a)) for each in found])
    assert 3 * np.linalg.norm(found[0].error) < miss < 0.25 * np.linalg.norm(digital(a))


@pytest.mark.parametrize(
    ("a", "message"),
    [
        (np.triu(matrix()), "not symmetric"),
        (matrix() - np.eye(4), "not positive definite"),
        (np.ones((4, 4)), "not positive definite"),
        (matrix()[:3], "must be square"),
        (matrix() * np.nan, "NaN"),
        (matrix() + 0j, "complex"),
        (matrix(1e7), "enable jax_enable_x64"),
        (np.eye(3), "but the vector is"),
    ],
)
def test_an_unsuitable_matrix_is_refused_by_name(a, message):
    with pytest.raises(ValueError, match=message):
        linalg.solve(KEY, a, B)
