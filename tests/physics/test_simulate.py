import re
import subprocess
import sys
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, flat, normal, random_params, relative_error, slope_along, sparse_params
from hypothesis import given
from hypothesis import strategies as st

import thermojax as tj
from thermojax.plumbing import backend
from thermojax.plumbing.parallel import map_chunks
from thermojax.training.fitting import step

SHORT = tj.Clock(0.02, 1e-3)


@pytest.mark.quick
def test_saved_times_are_rows_of_the_path_and_heat_is_eq_12():
    params, u, x0 = random_params(), normal(5, 3), normal(5, 4, seed=2)
    run = partial(tj.simulate, KEY, params, u, clock=tj.Clock(0.3, 1e-3), x0=x0)
    whole, some, last = run(save="path"), run(save=[0.3, 0, 0.071, 0.071, 0.001]), run()
    np.testing.assert_array_equal(whole.path[:, 0], x0)
    np.testing.assert_allclose(some.path, whole.path[:, [300, 0, 71, 71, 1]], atol=1e-5)
    np.testing.assert_allclose(last.final, whole.path[:, -1], atol=1e-5)
    assert last.path is None
    drops = -jnp.diff(tj.energy(params, whole.path, u[:, None]), axis=1)
    np.testing.assert_allclose(last.heat, drops.sum(axis=1), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_rows_noise_does_not_depend_on_the_batch():
    params, u = random_params(units=74), normal(15_001, 3)  # more than one chunk, unevenly
    run = partial(tj.simulate, KEY, params, clock=SHORT)
    np.testing.assert_allclose(run(u).final[:9000], run(u[:9000]).final, atol=1e-5)
    np.testing.assert_allclose(run(u).final[0], run(u[0]).final, atol=1e-5)
    assert run(u[:0]).final.shape == (0, 74)
    np.testing.assert_array_equal(
        map_chunks(jnp.square, (jnp.arange(11),), 4, None), np.arange(11) ** 2
    )


@pytest.mark.slow
@given(
    batch=st.sampled_from([(), (1,), (3,)]),
    inputs=st.integers(1, 4),
    units=st.integers(1, 5),
    dtype=st.sampled_from([jnp.float32, jnp.float64]),
    integrator=st.sampled_from(["euler", "heun", "semi-implicit"]),
    noise=st.sampled_from(["gaussian", "two-point"]),
)
def test_shapes_and_dtypes_under_strict_promotion(batch, inputs, units, dtype, integrator, noise):
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        params, u = jax.tree.map(
            lambda a: a.astype(dtype), (random_params(inputs, units), normal(*batch, inputs))
        )
        options = {"clock": SHORT, "physics": tj.Physics(mobility=np.ones(units))}
        run = tj.simulate(
            KEY, params, u, save="path", integrator=integrator, noise=noise, **options
        )
        action, grads = jax.jit(
            lambda: (
                tj.action(params, run.path, u, **options),
                tj.action_grad(params, run.path, u, **options),
            )
        )()
        chex.assert_shape([*run, action], [(*batch, units), batch, (*batch, 21, units), batch])
        chex.assert_trees_all_equal_shapes_and_dtypes(grads, params)
        assert {leaf.dtype for leaf in (*run, action)} == {jnp.dtype(dtype)}


@pytest.mark.slow
@given(seed=st.integers(0, 1000), order=st.permutations(range(4)))
def test_relabelling_units_and_filling_the_lower_triangle_change_nothing(seed, order):
    params, x, u, order = random_params(seed=seed), normal(4, seed=seed), normal(3), np.array(order)
    w, j, b = params
    relabelled = tj.Params(
        w[:, order], (j + j.T)[order][:, order] + jnp.tril(normal(4, 4)), b[order]
    )
    assert tj.energy(relabelled, x[order], u) == pytest.approx(
        float(tj.energy(params, x, u)), abs=1e-4
    )
    cold = partial(tj.simulate, KEY, inputs=u, physics=tj.Physics(kT=0.0), clock=SHORT)
    np.testing.assert_allclose(cold(relabelled).final, cold(params).final[order], atol=1e-6)
    np.testing.assert_allclose(cold(tj.Params(-w, j, -b)).final, -cold(params).final, atol=1e-6)


@given(constants=st.tuples(st.floats(-2, 2), *[st.floats(0.1, 3)] * 3), seed=st.integers(0, 1000))
def test_gradients_agree_for_any_physics(constants, seed):
    with jax.enable_x64():
        arguments = random_params(seed=seed), normal(21, 4, seed=seed), normal(3)
        options = {"physics": tj.Physics(*constants), "clock": SHORT}
        closed, automatic = (
            f(*arguments, **options) for f in (tj.action_grad, jax.grad(tj.action))
        )
        assert relative_error(closed, automatic) < 1e-12


@pytest.mark.slow
def test_physics_is_differentiable_with_a_potentials_own_parameters(x64):
    def make(j2, j4, kT, mobility, depth):
        washboard = jax.tree_util.Partial(lambda a, x: x**2 + a * jnp.cos(3 * x), depth)
        return tj.Physics(j2, j4, kT, mobility), tj.Physics(potential=washboard)

    @jax.jit
    def heat(both):
        return sum(
            tj.simulate(KEY, random_params(), normal(3), physics=p, clock=SHORT).heat for p in both
        )

    point, direction = make(1.0, 1.0, 0.5, 2.0, 0.3), [0.3, -1.0, 0.7, 0.2, 1.1]
    gradient = flat(jax.grad(heat)(point))[[0, 1, 2, 3, 8]]
    expected = slope_along(lambda v: heat(make(*v)), [1.0, 1.0, 0.5, 2.0, 0.3], direction)
    assert gradient @ direction == pytest.approx(float(expected), rel=1e-6)


def test_a_second_call_compiles_nothing(compilations):
    def call(seed):
        physics, clock = tj.Physics(kT=1.0 + seed), tj.Clock(0.013, 1e-3)
        params, u = random_params(seed=seed), normal(7, 3, seed=seed)
        run = tj.simulate(
            jax.random.key(seed), params, u, physics=physics, clock=clock, save="path"
        )
        tj.action_grad(params, run.path, u, physics=physics, clock=clock)

    call(0)
    first = len(compilations)
    call(1)
    assert len(compilations) == first > 0


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_main_functions_lower_for_accelerators(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)  # so that its sizes are chosen
    assert backend.tuning().lanes > 128
    pathwise = tj.training.Pathwise(tj.training.squared_error, noise="two-point")
    heavy, adam = tj.Physics(kT=1 + np.arange(26) / 9, mass=np.arange(26) % 2 / 9), optax.adam(0.1)
    update = step.Update(jax.tree_util.Partial(adam.update), False)

    def everything(key, params, sparse, u, linear):
        path = tj.simulate(key, params, u, save="path").path
        fading = tj.protocols.ramp(u, -u, 0.1)
        problem = step.Problem(pathwise, None, (u, u), tj.Params(None, None, None), linear)
        start = step.Progress(params, adam.init(params), None)
        return (
            tj.energy(params, path[:, 0], u),
            tj.action(params, path, u),
            tj.action_grad(params, path, u),
            tj.drive(key, (params, fading, linear), "thermal"),
            tj.drive(key, (sparse, fading, heavy), save=[0.1], books=True),
            tj.stream(key, params, u, integrator="leimkuhler-matthews"),
            jax.grad(lambda p: tj.stream(key, p, u, physics=heavy).work.sum())(sparse),
            step.advance(key, 0, 1, np.zeros((1, 2), int), start, problem, update, None),
        )

    exported = jax.export.export(jax.jit(everything), platforms=[platform])(
        KEY, random_params(), sparse_params(), normal(2, 3), tj.Physics(j4=0.0)
    )
    products = re.findall(r"stablehlo.dot_general.*", exported.mlir_module())
    assert products
    assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize("case", ["overflow", "oscillation", "growth"])
def test_divergence_is_reported_with_a_step_that_works(case):
    pushed = tj.Params.zeros(1, 2)._replace(biases=jnp.array([-300.0, 0]))
    params, physics, dt = {
        "overflow": (pushed, tj.Physics(), 0.02),
        "oscillation": (pushed, tj.Physics(), 0.01),  # stays finite
        "growth": (
            pushed._replace(couplings=jnp.full((2, 2), 80.0)),
            tj.Physics(j2=45.0, j4=0.0),
            0.02,
        ),
    }[case]
    run = partial(tj.simulate, KEY, params, jnp.zeros((3, 1)), physics=physics)
    with pytest.raises(tj.DivergenceError, match=r"3 of 3 .* too long") as caught:
        run(clock=tj.Clock(0.2, dt))
    step = float(re.search(r"use dt = ([\d.e-]+),", str(caught.value))[1])
    assert not run(clock=tj.Clock(0.2, step)).diverged.any()
    traced = jax.jit(run)(clock=tj.Clock(0.2, dt))
    assert traced.diverged.all()
    assert jnp.isnan(traced.final).all()


STRONG = random_params(scale=10.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tj.Clock(0.25, 0.1), "not a multiple of dt"),
        (lambda: tj.Clock(0.2, 0.0), "dt must be positive"),
        (lambda: tj.Physics(j4=-1.0), "unbounded from below"),
        (lambda: tj.Physics(j2=[1.0, -1.0], j4=[1.0, 0.0]), "unbounded from below"),
        (lambda: tj.Physics(kT=-1.0), "kT must not be negative"),
        (lambda: tj.Physics(mobility=0.0), "mobility must be positive"),
        (lambda: tj.Physics(j2=np.nan), "j2 must be finite"),
        (
            lambda: tj.simulate(KEY, STRONG, normal(3), physics=tj.Physics(j4=0.0)),
            "negative eigenvalue",
        ),
        (
            lambda: tj.simulate(
                KEY, STRONG, normal(3), physics=tj.Physics(potential=lambda x: x**3)
            ),
            "unbounded",
        ),
        (
            lambda: tj.simulate(KEY, STRONG, normal(3), physics=tj.Physics(j2=[1.0, 2.0])),
            "one per unit",
        ),
        (lambda: tj.simulate(KEY, STRONG, normal(4)), "has 3 inputs"),
        (
            lambda: tj.simulate(KEY, STRONG, normal(3).at[1].set(jnp.nan)),
            r"inputs holds NaN.*\[1\]",
        ),
        (lambda: tj.simulate(KEY, STRONG, normal(3), x0=normal(3)), "x0 must"),
        (lambda: tj.simulate(KEY, STRONG, normal(3), noise="pink"), "gaussian, two-point"),
        (lambda: tj.simulate(KEY, STRONG, normal(3), save=[0.3]), "outside the run"),
        (lambda: tj.simulate(KEY, STRONG, normal(3), save=[0.0015]), "not a multiple"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_topologies():
    def bonds(topology):
        return {tuple(pair) for pair in np.argwhere(topology.couplings).tolist()}

    layered = tj.topology.layered(3, [2, 1, 2])
    assert bonds(layered) == {(0, 2), (1, 2), (2, 3), (2, 4)}
    assert layered.input_couplings.tolist() == [[True, True, False, False, False]] * 3
    assert bonds(tj.topology.lattice(1, (2, 2))) == {(0, 1), (0, 2), (1, 3), (2, 3)}
    assert len(bonds(tj.topology.lattice(1, (3, 4), periodic=True))) == 24
    assert bonds(tj.topology.from_masks(np.ones((1, 2)), [[1, 0], [1, 1]])) == {(0, 1)}


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import thermojax
assert not {"matplotlib", "flax", "tensorflow"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax._src.xla_bridge.backends_are_initialized()  # or jax.distributed could not start
"""
    subprocess.run([sys.executable, "-c", code], check=True)
