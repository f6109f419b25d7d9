"""Declared protocols and plain functions: what they run, what they cost, and their jumps."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, normal, random_params, relative_error, slope_along, sparse_params, units
from jax.extend.core import jaxprs_in_params
from jax.tree_util import Partial

import thermojax as tj
from thermojax.physics.running.protocols import hold, piecewise, ramp, reverse, sampled, sequence

COLD, NONE = tj.Physics(j4=0.0, kT=0.0), np.zeros(0, np.float32)
OFF, ON = ((units([bias]), NONE, COLD) for bias in (0.0, -4.0))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["jit", "callback", "variable", "partial", "sequence", "part"])
def test_a_second_protocol_gets_its_own_run(how):
    force = np.zeros(1, np.float32)

    def same_function(t):
        return units(-t * force.copy()), NONE, COLD

    def pulled_with(size):
        force[:], slope = size, np.array([-size], np.float32)
        jitted = jax.jit(lambda t: t * slope)
        like = jax.ShapeDtypeStruct((1,), jnp.float32)
        protocol = {
            "jit": lambda t: (units(jitted(t)), NONE, COLD),
            "callback": lambda t: (
                units(jax.pure_callback(lambda s: s * slope, like, t)),
                NONE,
                COLD,
            ),
            "variable": same_function,
            "partial": Partial(same_function),
            "sequence": sequence((reverse(reverse(same_function, 1.0), 1.0), 1.0)),
            "part": (OFF[0]._replace(biases=lambda t: t * slope), NONE, COLD),
        }[how]
        return float(tj.drive(KEY, protocol, clock=tj.Clock(1.0, 0.01)).final[0])

    per_force = (1 + np.exp(-2)) / 4  # x′ = −2x + force·t, at t = 1
    assert [pulled_with(1.0), pulled_with(-9.0)] == pytest.approx([per_force, -9 * per_force], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_no_jump_at_either_end_is_lost_to_rounding(wide):
    """In floating point, a + b − a is not b, and a clock's duration is not a sum of parts."""
    for a, b in itertools.product((0.1, 0.3, 0.7, 100.1), (0.2, 0.6, 0.013)):
        with jax.enable_x64(wide):
            total, falling = round(a + b, 6), piecewise([0, b, b], [1.0, 1.0, 2.0])
            for curve in (
                sequence((hold(0.0), a), (falling, b)),
                sequence((hold(0.0), a), (falling, b + 1)),
                sequence((hold(0.0), a), (sequence((falling, b)), b)),
                sequence((hold(0.0), a), (lambda t, b=b: jnp.where(t >= b, 2.0, 1.0), b)),
                piecewise([0, 0, a + b, a + b], [0.0, 1.0, 1.0, 2.0]),
                sequence((ramp(0.0, 1.0, 0.0), a), (reverse(ramp(2.0, 1.0, 0.0), b), b)),
            ):
                ends = jnp.array([0, total])
                assert [float(curve(t)) for t in ends] == [0, 2], (a, b, curve)
                assert [float(reverse(curve, a + b)(t)) for t in ends] == [2, 0], (a, b, curve)
            later = sequence((hold(0.0), a), (hold(1.0), b), (hold(2.0), 1.0))
            assert later(jnp.asarray(total)) == 1  # nor is one made up


@pytest.mark.quick
def test_a_jump_that_ends_a_sequence_is_paid_for():
    cycle = sequence((hold(OFF), 0.3), (piecewise([0, 0.2, 0.2], [ON, ON, OFF]), 0.2))
    work = tj.drive(KEY, cycle, clock=tj.Clock(0.5, 0.001)).work
    assert float(work) == pytest.approx(8 * (1 - np.exp(-0.4)), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "quench",
    [
        ramp(OFF, ON, 0.0),
        ramp(OFF, ON, 1e-12),
        piecewise([0, 0, 0], [OFF, OFF, ON]),
        sequence((ramp(OFF, ON, 0.0), 0.1)),
        reverse(ramp(ON, OFF, 0.0), 0.0),
        reverse(reverse(ramp(OFF, ON, 0.0), 0.1), 0.1),
    ],
)
def test_a_ramp_of_no_duration_is_a_quench(quench):
    assert float(tj.drive(KEY, quench, 1.5, clock=tj.Clock(0.1, 0.01)).work) == pytest.approx(-6)


@pytest.mark.slow
def test_inputs_may_be_lists_and_injected_noise_may_change():
    params, clock = random_params(), tj.Clock(0.02, 0.01)
    ends = [(params, [u, 1.0, -u], tj.Physics(injected_kT=u)) for u in (0.0, 2.0)]
    listed, arrays = ramp(*ends, 0.02), ramp(*((p, np.array(u), q) for p, u, q in ends), 0.02)
    run = tj.drive(KEY, listed, clock=clock, save="path")
    assert relative_error(run, tj.drive(KEY, arrays, clock=clock, save="path")) < 1e-6
    assert np.isfinite(tj.entropy_production(listed, run.path, clock=clock))


def test_a_moving_trap_may_be_a_closure():
    def trap(t):
        return units([0.0]), NONE, tj.Physics(kT=0.0, potential=lambda x: (x - 2 * t) ** 2)

    clock = tj.Clock(1.0, 0.005)
    assert tj.drive(KEY, trap, clock=clock).work == pytest.approx(2 * (1 + np.exp(-2)), rel=0.02)
    with pytest.raises(ValueError, match="Partial"):  # no two closures can be blended
        tj.drive(KEY, sequence((trap, 0.5), (trap, 0.5)), clock=clock)


@pytest.mark.slow
@pytest.mark.parametrize(("params", "rows"), [(random_params, 40), (sparse_params, 3)])
def test_a_declared_protocol_runs_as_the_function_that_it_is(x64, params, rows):
    first, size = params(), len(params().biases)
    second = jax.tree.map(lambda a: -a / 2, first)
    signal = sampled(normal(rows, 11, 3), 0.01, axis=1)
    hot = tj.Physics(kT=ramp(jnp.ones(size), 2 + jnp.arange(size), 0.1))
    protocol = sequence(
        ((first, signal, hot), 0.1),
        (reverse((ramp(first, second, 0.05), normal(rows, 3), hot), 0.1), 0.1),
    )
    runs = [tj.drive(KEY, p, clock=tj.Clock(0.2, 0.005)) for p in (protocol, lambda t: protocol(t))]
    assert relative_error(*runs) < 1e-10


def test_a_sampled_signal_drives_a_filter_and_is_not_skipped_in_silence():
    times = np.arange(1001) * 0.002
    protocol = tj.Params.zeros(1, 1)._replace(input_couplings=-jnp.ones((1, 1)))
    protocol = protocol, sampled(np.sin(5 * times)[:, None], 0.002), COLD
    run = tj.drive(KEY, protocol, clock=tj.Clock(2.0, 0.001), save=times, integrator="heun")
    exact = (2 * np.sin(5 * times) - 5 * np.cos(5 * times) + 5 * np.exp(-2 * times)) / 29
    np.testing.assert_allclose(run.path[:, 0], exact, atol=2e-5)
    with pytest.warns(UserWarning, match="skips some"):
        tj.drive(KEY, protocol, clock=tj.Clock(2.0, 0.01))


def products(jaxpr, loops=0):
    """The longest side of each matrix product, and how many loops it is in."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield max(equation.invars[0].aval.shape), loops
        for inner in jaxprs_in_params(equation.params):
            yield from products(inner, loops + (equation.primitive.name == "scan"))


def fades(seed):
    params, (a, b) = random_params(777, seed=seed), normal(2, 6, 777, seed=seed) / 30
    ends = [(params, rows, tj.Physics(kT=1.0 + seed)) for rows in (a, b)]
    return {
        "sequence": sequence((ramp(*ends, 0.05 + seed / 100), 0.1), (hold(ends[0]), 0.1)),
        "reverse": reverse(ramp(*ends, 0.1), 0.2 + seed),
        "signal": hold((params, sampled(normal(9, 6, 777, seed=seed) / 30, 0.02), tj.Physics())),
        "switching on": hold((ramp(tj.Params.zeros(777, 4), params, 0.1), a, tj.Physics())),
    }


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sequence", "reverse", "signal", "switching on"])
def test_a_declared_fade_has_no_wide_product_in_a_step_and_compiles_once(kind, compilations):
    found = set(products(jax.make_jaxpr(lambda p: tj.drive(KEY, p))(fades(0)[kind]).jaxpr))
    assert {loops for side, loops in found if side == 777} == {0}
    assert max(loops for _, loops in found) >= 2
    first, second = fades(1)[kind], fades(2)[kind]
    before, count = tj.drive(KEY, first), len(compilations)
    after = tj.drive(KEY, second)
    assert len(compilations) == count
    assert relative_error(after, before) > 0.1


@pytest.mark.slow
def test_a_streams_fade_is_a_protocol_with_a_gradient(x64, compilations):
    params, rows = random_params(), normal(6, 3)

    def work(fade):
        return tj.stream(KEY, params, rows, fade=fade, clock=tj.Clock(1.0, 0.01)).work.sum()

    assert work(ramp(0.0, 1.0, 0.4)) == pytest.approx(float(work([[0, 0], [0.4, 1], [1, 1]])))
    count = len(compilations)
    work([[0, 0], [0.7, 0.9], [1, 1]])
    assert len(compilations) == count
    bent = jax.jit(lambda share: work(piecewise([0, 0.4, 1], [0.0, share, 1.0])))
    assert jax.grad(bent)(0.7) == pytest.approx(float(slope_along(bent, 0.7, 1.0)), rel=1e-6)
    with pytest.raises(ValueError, match=r"must run from \[0, 0\] to \[1, 1\]"):
        work(ramp(0.0, 1.0, 2.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sampled([1.0], 0.1), "two or more samples"),
        (lambda: sampled([1.0, 2.0], 0.0), "positive"),
        (lambda: ramp(0.0, 1.0, -1.0), "must not decrease"),
        (lambda: sequence((hold(OFF), 1.0), (hold((units([0, 0]), NONE, COLD)), 1.0)), "shape"),
        (lambda: tj.drive(KEY, ramp(0.0, 1.0, 1.0)), r"\(params, inputs, physics\)"),
        (lambda: tj.simulate(KEY, *OFF[:2], physics=tj.Physics(kT=ramp(1, 2, 1))), "drive"),
        (
            lambda: tj.driven_action(ramp((*OFF[:2], tj.Physics()), OFF, 0.1), np.zeros((201, 1))),
            "kT",
        ),
    ],
)
def test_bad_protocols_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_lists_stand_for_arrays():
    def final(convert):
        rising = ramp(convert([1.0, 1.0]), convert([1.0, 2.0]), 0.2)
        params = tj.Params.zeros(2, 2)._replace(biases=rising)
        return tj.drive(KEY, (params, rising, tj.Physics(kT=rising))).final

    assert relative_error(final(list), final(jnp.array)) < 1e-5
