"""`Bonds` give what the matrix gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, dense, normal, relative_error, slow_except, sparse_params

import thermojax as tj
from thermojax import hardware, training

CLOCK, ROWS = tj.Clock(0.05, 0.005), 4


@functools.cache
def guide_action():
    return training.GuideAction.build(20 * normal(ROWS, 26), clock=CLOCK)


def guide(params):
    return guide_action()(KEY, params, (normal(ROWS, 3), 20 * normal(ROWS, 26)))[0]


def driven(params):
    ends = [
        (jax.tree.map(lambda a, s=s: s * a, params), normal(ROWS, 3), tj.Physics()) for s in (1, 2)
    ]
    protocol = tj.protocols.ramp(*ends, 0.04)
    run = tj.drive(KEY, protocol, clock=CLOCK, save="path")
    return run.work.sum() + tj.driven_action(protocol, run.path / 2, clock=CLOCK).sum()


USES = {
    "energy": lambda p: tj.energy(p, normal(ROWS, 26), normal(ROWS, 3)).sum(),
    "simulate": lambda p: jnp.sum(tj.simulate(KEY, p, normal(ROWS, 3), clock=CLOCK).final ** 2),
    "stream": lambda p: tj.stream(KEY, p, normal(ROWS, 3), clock=CLOCK).work.sum(),
    "action": lambda p: tj.action(p, normal(11, 26) / 9, normal(3), clock=CLOCK),
    "guide": guide,
    "drive": driven,
}


@pytest.mark.parametrize("name", slow_except(USES, "energy", "action"))
def test_values_and_gradients_equal_the_dense_ones(x64, name):
    use = USES[name]
    params, _ = sparse_params(), guide_action()  # built outside jit
    ours, theirs = (jax.jit(jax.value_and_grad(f))(params) for f in (use, lambda p: use(dense(p))))
    assert relative_error(ours, theirs) < 1e-9


def test_the_closed_form_gradient(x64):
    case = sparse_params(), normal(11, 26) / 9, normal(3)
    assert (
        relative_error(tj.action_grad(*case, clock=CLOCK), jax.grad(tj.action)(*case, clock=CLOCK))
        < 1e-9
    )


@pytest.mark.slow
def test_training_on_bonds_is_training_under_a_mask(x64):
    params, data = sparse_params(), (normal(8, 3), normal(8, 2))
    objective = training.Pathwise(training.squared_error, clock=CLOCK)
    mask = jax.tree.map(lambda a: a != 0, dense(params))
    ours = training.fit(KEY, params, objective, optax.adam(0.1), data, steps=5).params
    theirs = training.fit(
        KEY, dense(params), objective, optax.adam(0.1), data, steps=5, mask=mask
    ).params
    assert relative_error(dense(ours), theirs) < 1e-8 < 0.01 < relative_error(ours, params)


def test_a_flawed_chip_keeps_the_graph_and_scatters_each_bond():
    pairs = tj.topology.lattice(1, (60, 60), sparse=True).couplings.pairs
    params = tj.Params(jnp.ones((1, 3600)), tj.Bonds(pairs, jnp.ones(len(pairs))), jnp.zeros(3600))
    built = hardware.fabricate(KEY, hardware.Imperfections(coupling_scatter=0.2), params).program(
        params
    )
    np.testing.assert_array_equal(built.couplings.pairs, pairs)
    assert built.couplings.strengths.std() == pytest.approx(0.2, rel=4.5 / (2 * len(pairs)) ** 0.5)


def test_no_array_grows_as_the_square_of_the_units_even_with_a_hub():
    units = 20_000
    spokes = np.c_[np.zeros(units - 1, int), np.arange(1, units)]
    params = tj.topology.zeros(tj.topology.from_edges(1, units, spokes))
    program = jax.jit(tj.simulate).lower(KEY, params, jnp.ones(1)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 400 * units


def test_sparse_topologies_are_their_masks():
    for build, shape, options in (
        (tj.topology.layered, (3, 4, 2), {}),
        (tj.topology.lattice, (4, 5), {"reach": 2, "periodic": True}),
    ):
        bonds = jax.tree.map(lambda a: 1.0 * a, build(2, shape, sparse=True, **options))
        for ours, mask in zip(dense(bonds), build(2, shape, **options), strict=True):
            np.testing.assert_array_equal(ours, mask)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([[0, 1], [1, 0]], r"\(1, 0\)|\(0, 1\)"),
        ([[0, 1], [2, 2]], r"\(2, 2\)"),
        ([[0, 1], [1, 3]], r"\(1, 3\)"),
        ([[0, 1], [-1, 2]], r"\(-1, 2\)"),
    ],
)
def test_a_bad_pair_is_named(pairs, message):
    with pytest.raises(ValueError, match=message):
        tj.simulate(
            KEY, tj.Params.zeros(1, 3)._replace(couplings=tj.Bonds(pairs, jnp.ones(2))), jnp.ones(1)
        )


@pytest.mark.slow
@pytest.mark.parametrize("strength", [1.0, -1.0])
def test_linear_units_train_alike_with_bonds_and_with_a_matrix(strength):
    """Five units, all coupled. +1 is far from unbounded, and −1 is beyond the floor at −1/2."""
    pairs, linear, clock = (
        np.transpose(np.triu_indices(5, 1)),
        tj.Physics(j4=0.0),
        tj.Clock(1.0, 0.01),
    )
    truth = tj.Params.zeros(1, 5)._replace(couplings=tj.Bonds(pairs, np.full(10, strength)))
    rows, source = jnp.zeros((1000, 1)), linear if strength > 0 else tj.Physics(j4=1e-6)
    data = rows, tj.simulate(KEY, truth, rows, physics=source, clock=clock, save="path").path
    optimizer, start = (
        optax.adam(optax.cosine_decay_schedule(0.1, 200)),
        jax.tree.map(jnp.zeros_like, truth),
    )
    ours, theirs = (
        training.fit(
            KEY, p, training.ObservedAction(linear, clock), optimizer, data, steps=200
        ).params
        for p in (start, dense(start))
    )
    assert ours.couplings.strengths.mean() == pytest.approx(max(strength, -0.495), abs=0.05)
    assert relative_error(dense(ours), theirs) < 1e-3


def test_a_mask_of_either_kind_suits_couplings_of_either_kind():
    feeds, pairs = tj.Bonds([[0, 1], [2, 0]], jnp.ones(2)), tj.Bonds([[1, 0], [1, 2]], jnp.ones(2))
    params = tj.Params(feeds, pairs, jnp.ones(3))
    mask = tj.Params(*(each.with_strengths(np.array([True, False])) for each in params[:2]), False)
    matrices = tj.topology.from_masks(*[[[0, 1, 0], [0, 0, 0], [0, 0, 0]]] * 2)._replace(
        biases=False
    )

    def moved(start, mask):
        push = lambda _, p, __: (0.0, jax.tree.map(jnp.ones_like, p))  # noqa: E731
        end = training.fit(KEY, start, push, optax.sgd(1.0), np.zeros(1), steps=1, mask=mask).params
        return jax.tree.map(jnp.subtract, start, end)

    for each in (mask, matrices):
        for change in (dense(moved(params, each)), moved(dense(params), each)):
            assert [np.argwhere(a).tolist() for a in change] == [[[0, 1]], [[0, 1]], []]


@pytest.mark.slow
def test_forward_and_second_derivatives_equal_the_dense_ones(x64):
    def curvature(use):
        return jax.jit(lambda p: jax.jvp(jax.value_and_grad(use), (p,), (p,))[1])(sparse_params())

    use = USES["simulate"]
    assert relative_error(curvature(use), curvature(lambda p: use(dense(p)))) < 1e-9
