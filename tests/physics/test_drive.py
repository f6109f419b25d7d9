"""Driven runs, against what stochastic thermodynamics knows exactly."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, agrees, normal, random_params, relative_error, slope_along
from jax.extend.core import jaxprs_in_params
from scipy.integrate import quad

import thermojax as tj
from thermojax import protocols

ONE = tj.Params.zeros(0, 1)


def trap(centre, count, kT=1.0):
    """V = (x − centre)²/2, less the term centre²/2 that does not depend on x."""
    physics = tj.Physics(j2=0.5, j4=0.0, kT=kT)
    return lambda t: (ONE._replace(biases=-centre(t)[None]), jnp.zeros((count, 0)), physics)


def everything_moves(physics=tj.Physics(), rows=5):
    first = random_params(), normal(rows, 3), physics
    changed = jax.tree.map(lambda constant: 1.5 * constant, physics)
    return protocols.ramp(first, (random_params(seed=3), normal(rows, 3, seed=4), changed), 0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("integrator", "noise"),
    [("euler", "gaussian"), ("heun", "two-point"), ("semi-implicit", "fast-gaussian")],
)
def test_work_is_the_energy_that_switching_adds_and_heat_is_the_rest(x64, integrator, noise):
    protocol, clock = everything_moves(tj.Physics(j3=0.5)), tj.Clock(0.2, 0.01)
    run = tj.drive(KEY, protocol, 0.3, clock=clock, save="path", integrator=integrator, noise=noise)

    @jax.jit
    def energy(k, t):
        params, inputs, physics = protocol(t)
        return tj.energy(params, run.path[:, k], inputs, physics=physics)

    times = [0, *(np.arange(20) + 0.5) * 0.01, 0.2]
    work = sum(energy(k, times[k + 1]) - energy(k, times[k]) for k in range(21))
    np.testing.assert_allclose(run.work, work, atol=1e-10)
    np.testing.assert_allclose(run.work - run.heat, energy(20, 0.2) - energy(0, 0.0), atol=1e-10)


@pytest.mark.quick
def test_a_constant_protocol_is_simulate():
    case = random_params(), normal(5, 3)
    driven, plain = tj.drive(KEY, protocols.hold((*case, tj.Physics()))), tj.simulate(KEY, *case)
    assert relative_error((driven.final, driven.heat), (plain.final, plain.heat)) < 1e-5
    assert not driven.work.any()


@pytest.mark.slow
def test_mean_and_variance_of_work_in_a_dragged_trap():
    speed, duration, kT = 2.0, 1.5, 0.7
    protocol = trap(lambda t: speed * t, 20_000, kT)
    run = tj.drive(KEY, protocol, "thermal", clock=tj.Clock(duration, 0.01), integrator="heun")
    work = np.asarray(run.work) + (speed * duration) ** 2 / 2
    mean = speed**2 * (duration - 1 + np.exp(-duration))
    assert agrees(work, mean)
    assert agrees((work - mean) ** 2, 2 * kT * mean)
    assert not agrees(work, 1.04 * mean)
    assert not agrees((work - mean) ** 2, 2 * mean)


@pytest.mark.slow
def test_jarzynski_and_crooks_with_a_quartic_unit():
    def stage(j2, bias):
        return ONE._replace(biases=jnp.array([bias])), jnp.zeros((30_000, 0)), tj.Physics(j2=j2)

    def free_energy(j2, bias):
        return -np.log(quad(lambda x: np.exp(-j2 * x**2 - x**4 - bias * x), -6, 6)[0])

    change = free_energy(-1.5, 1.0) - free_energy(1.0, 0.0)
    there = protocols.ramp(stage(1.0, 0.0), stage(-1.5, 1.0), 0.4)
    forward, backward = (
        np.asarray(tj.drive(key, p, "thermal", clock=tj.Clock(0.4, 0.002), integrator="heun").work)
        for key, p in zip(
            jax.random.split(KEY), (there, protocols.reverse(there, 0.4)), strict=True
        )
    )
    assert agrees(np.exp(change - forward), 1)
    assert not agrees(np.exp(forward.mean() - forward), 1)  # the mean work is no free energy
    for low, high in ((-3, -2), (-2, -1), (-1, 0)):  # P(W) exp(ΔF − W) = P_reverse(−W), bin by bin
        weighted = ((low < forward) & (forward <= high)) * np.exp(change - forward)
        reverse = (low < -backward) & (-backward <= high)
        assert agrees(weighted - reverse, 0)
        assert not agrees(1.3 * weighted - reverse, 0)


@pytest.mark.quick
def test_the_gradient_of_work_has_its_closed_form(x64):
    def work(speed):
        protocol = trap(lambda t: speed * t, 1, kT=0.0)
        return (
            tj.drive(KEY, protocol, clock=tj.Clock(1.0, 0.002), integrator="heun").work[0]
            + speed**2 / 2
        )

    assert jax.jit(jax.vmap(jax.grad(work)))(jnp.array([1.0, 3.0])) == pytest.approx(
        2 * np.array([1, 3]) / np.e, rel=1e-5
    )


@pytest.mark.slow
def test_training_finds_schmiedl_and_seiferts_protocol_with_its_jumps():
    times, clock = np.linspace(0, 1, 6), tj.Clock(1.0, 0.005)

    def work(key, knots, _):
        centre = protocols.piecewise(np.r_[0, times, 1], jnp.r_[0, knots, 3])
        run = tj.drive(key, trap(centre, 64, kT=0.01), "thermal", clock=clock, integrator="heun")
        return run.work.mean() + 3**2 / 2

    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 300))
    objective = jax.value_and_grad(work, argnums=1)
    knots, history = tj.training.fit(
        KEY, jnp.asarray(3 * times), objective, optimizer, np.zeros(1), steps=300, batch_size=1
    )
    np.testing.assert_allclose(knots, 1 + times, atol=0.02)  # λ = 3 (t + 1) / (τ + 2)
    assert history[-1]["loss"] == pytest.approx(3, abs=0.05)  # a steady pull costs 3.31


@pytest.mark.slow
def test_entropy_production_is_heat_over_kT_and_the_action_counts_the_noise(x64):
    ends = [(random_params(seed=s), normal(200, 3), tj.Physics(kT=0.5)) for s in (0, 3)]
    protocol, clock = protocols.ramp(*ends, 0.1), tj.Clock(0.1, 1e-4)
    run = tj.drive(KEY, protocol, clock=clock, save="path")
    entropy = tj.entropy_production(protocol, run.path, clock=clock)
    assert relative_error(entropy, run.heat / 0.5) < 0.02
    action = partial(tj.driven_action, path=run.path, clock=clock)
    assert agrees(action(protocol), clock.steps * 4 / 2)
    assert not agrees(
        action(protocols.hold((*ends[0][:2], tj.Physics(kT=0.515)))), clock.steps * 4 / 2
    )


@pytest.mark.slow
def test_changing_only_the_temperature_does_no_work():
    ends = [(ONE, jnp.zeros((20_000, 0)), tj.Physics(j2=2.0, j4=0.0, kT=kT)) for kT in (1.0, 3.0)]
    run = tj.drive(
        KEY, protocols.ramp(*ends, 0.5), "thermal", clock=tj.Clock(2.0, 0.005), integrator="heun"
    )
    assert not run.work.any()
    assert agrees(run.heat, -1)  # equipartition: the unit takes in ½ × 2
    assert not agrees(run.heat, -0.9)


@pytest.mark.slow
def test_a_thermal_start_is_boltzmanns_with_couplings_too():
    matrix = np.array([[3.0, 1.5], [1.5, 2.0]])
    params = tj.Params(jnp.ones((1, 2)), jnp.asarray(matrix), jnp.array([1.0, 0.0]))
    physics = tj.Physics(j2=np.diag(matrix) / 2, j4=0.0)
    x = tj.simulate(
        KEY, params, jnp.ones((20_000, 1)), physics=physics, x0="thermal", save=[0.0]
    ).path[:, 0]
    x = np.asarray(x) + np.linalg.solve(matrix, [1, 0])
    assert agrees(x, 0)
    assert agrees(x[:, :, None] * x[:, None], np.linalg.inv(matrix))
    assert not agrees(x**2, 1 / np.diag(matrix))


def test_a_fade_between_inputs_keeps_the_wide_product_out_of_the_loop():
    def products(jaxpr, loops=0):
        """The width of each matrix product, and how many loops it is in."""
        for equation in jaxpr.eqns:
            if equation.primitive.name == "dot_general":
                yield equation.invars[0].aval.shape[-1], loops
            for inner in jaxprs_in_params(equation.params):
                yield from products(inner, loops + (equation.primitive.name == "scan"))

    ends = [(random_params(777), normal(6, 777, seed=s), tj.Physics()) for s in (1, 2)]
    program = jax.make_jaxpr(lambda p: tj.drive(KEY, p))(protocols.ramp(*ends, 0.1))
    found = set(products(program.jaxpr))
    assert (4, 2) in found  # that of the couplings, in every step
    assert {loops for width, loops in found if width == 777} == {0}


@pytest.mark.slow
def test_gradients_reach_everything_that_a_protocol_holds(x64):
    @jax.jit
    def value(protocol):
        run = tj.drive(KEY, protocol, clock=tj.Clock(0.2, 0.01))
        return jnp.sum(run.work + run.final[:, 0])

    protocol = everything_moves()
    direction = jax.tree.map(lambda leaf: 0.1 * jnp.asarray(leaf, float), protocol)
    protocol = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), protocol)
    direction = jax.tree.map(lambda d, p: d * (p.shape != (2,) or bool(p[0])), direction, protocol)
    slope = float(jax.jvp(value, (protocol,), (direction,))[1])
    assert slope == pytest.approx(float(slope_along(value, protocol, direction)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        (lambda t: (ONE, jnp.zeros(0), tj.Physics(j4=0.1 - t)), r"t = 0.1005.*unbounded"),
        (
            lambda t: (ONE._replace(biases=jnp.sqrt(0.05 - t)[None]), jnp.zeros(0), tj.Physics()),
            r"t = 0.0505.*biases is not finite",
        ),
        (lambda t: (ONE, jnp.zeros(0), tj.Physics(kT=0.15 - t)), r"t = 0.1505.*kT"),
        (
            lambda t: (tj.Params.zeros(0, 1 + (t > 0.1)), jnp.zeros(0), tj.Physics()),
            r"changes shape at t = 0.1",
        ),
    ],
    ids=["unbounded", "nan", "negative kT", "shape"],
)
def test_a_bad_protocol_is_refused_with_the_cause_and_the_time(protocol, message):
    with pytest.raises(ValueError, match=message):
        tj.drive(KEY, protocol)


@pytest.mark.slow
def test_a_passing_instability_is_reported_and_poisons_gradients():
    def run(peak):
        stages = [(ONE, jnp.zeros(0), tj.Physics(j2=j2, j4=0.0)) for j2 in (1.0, peak, 1.0, 1.0)]
        return tj.drive(KEY, protocols.piecewise([0, 0.01, 0.02, 0.2], stages))

    with pytest.raises(tj.DivergenceError, match="use dt"):
        run(1200.0)
    assert jnp.isnan(jax.grad(lambda peak: run(peak).final[0])(1200.0))
