"""Learning on a device that can only be programmed, run and read."""

import shutil
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, ROOT, agrees, flat, normal, random_params, relative_error, sparse_params
from scipy.optimize import root

import thermojax as tj
from thermojax import hardware, training
from thermojax.training.device.instrument import Instrument
from thermojax.training.device.nudging import Nudging
from thermojax.training.device.survey import remembers


class Rig:
    """A device that shares no code with the library: U = cosh(2x)/2, flawed, in any units."""

    def __init__(self, force=1.0, length=1.0, stream=False, slope=None):
        self.force, self.length, self.stream, self.slope = force, length, stream, slope
        self.rng, self.calls, self.x = np.random.default_rng(0), [], 0.0

    def __call__(self, params, inputs, push):
        self.calls.append(len(inputs))
        units = len(params.biases)
        w = matrix(params.input_couplings, inputs.shape[1], units)
        j = matrix(params.couplings, units, units)
        j = j if isinstance(params.couplings, tj.Bonds) else np.triu(j, 1)
        gain, offset = np.random.default_rng(1).normal(size=(2, units))
        field = inputs @ w * (1 + 0.2 * gain) + np.asarray(params.biases)
        field[:, -push.shape[1] :] += push
        field, j = field / self.force + offset, (j + j.T) * self.length / self.force
        if self.stream:  # each row begins where the one before ended, from call to call
            x = np.zeros_like(field)
            for _ in range(3):  # a row forgets all but the last few
                x = self.relax(np.vstack([self.x + 0 * x[:1], x[:-1]]), field, j)
            self.x = x[-1:]
            return x * self.length
        return self.relax(0 * field, field, j) * self.length

    def relax(self, x, field, j):
        for kick in 0.05 * self.rng.normal(size=(20, *x.shape)):
            slope, curvature = self.slope(x) if self.slope else (np.sinh(2 * x), 2 * np.cosh(2 * x))
            x = x + np.clip((kick - 0.05 * (slope + field + x @ j)) / (1 + 0.05 * curvature), -1, 1)
        return x


def matrix(couplings, *shape):
    if not isinstance(couplings, tj.Bonds):
        return np.asarray(couplings, float)
    full = np.zeros(shape)
    full[tuple(couplings.pairs.T)] = couplings.strengths
    return full


def rings(rows, seed):
    """Two classes that no line can part."""
    rng = np.random.default_rng(seed)
    labels, angles = np.arange(rows) % 2, rng.uniform(0, 2 * np.pi, rows)
    radii = 0.5 + 1.5 * labels + 0.15 * rng.normal(size=rows)
    return radii[:, None] * np.c_[np.cos(angles), np.sin(angles)], labels


RINGS, BLANK = rings(600, 0), tj.Params.zeros(2, 18)


def learn(device, params=BLANK, data=RINGS, runs=30_000, outputs=2, **options):
    return training.learn_on_chip(KEY, device, params, data, outputs=outputs, runs=runs, **options)


def accuracy(device, params, scale=1.0):
    inputs, labels = rings(1000, 1)
    order = np.random.default_rng(0).permutation(1000)
    states = device(params, scale * inputs[order], np.zeros((1000, 2)))
    return np.mean(states[:, -2:].argmax(axis=1) == labels[order])


def estimate(device, params, batch, size, loss, keys):
    objective = Nudging(Instrument(device, params, 2, True), loss, size)
    return [objective(key, params, batch)[1] for key in jax.random.split(KEY, keys)]


@pytest.fixture(scope="module")
def on_a_short_clock():
    params, loss = random_params(5, 12, scale=1.0), training.CrossEntropy(2)
    batch = 2 * normal(256, 5), jnp.arange(256) % 2
    design = tj.Computer(params, 2, clock=tj.Clock(0.2, 0.01))
    bench = hardware.Bench(KEY, hardware.fabricate(KEY, hardware.Imperfections(), params), design)
    found = jax.tree.map(lambda *a: sum(a), *estimate(bench, params, batch, 5.0, loss, 800))
    inputs, labels = (jnp.concatenate([array] * 50) for array in batch)
    run = lambda p: tj.simulate(KEY, p, inputs, clock=design.clock)  # noqa: E731
    return found, jax.grad(lambda p: loss(run(p), labels))(params)


def cosine(a, b):
    return np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)


ROUGHER = pytest.mark.xfail(strict=True, reason="for bonds the rule is exact only at rest: 0.82")


@pytest.mark.slow
@pytest.mark.parametrize("part", [0, pytest.param(1, marks=ROUGHER), 2])
def test_on_a_short_clock_each_array_points_along_its_gradient(on_a_short_clock, part):
    assert cosine(*(each[part] for each in on_a_short_clock)) > 0.9


@pytest.mark.slow
def test_on_a_short_clock_the_estimate_points_along_the_gradient(on_a_short_clock):
    found, exact = on_a_short_clock
    assert cosine(flat(found), flat(exact)) > 0.9
    hidden = found[0][:, :10], exact[0][:, :10]  # which only the couplings reach
    assert cosine(*hidden) > 0.9
    assert cosine(np.roll(hidden[0], 1, axis=1), hidden[1]) < 0.5


@pytest.mark.slow
def test_at_rest_and_for_a_small_push_the_estimate_is_the_gradient(x64):
    params, inputs, targets = random_params(3, 5), normal(1, 3), normal(1, 2, seed=2)

    def force(x, params, push):
        return jax.grad(lambda x: tj.energy(params, x, inputs[0]) + push @ x[-2:])(x)

    def resting(params, _, pushes):
        solve = lambda push: root(jax.jit(force), np.zeros(5), (params, push), tol=1e-13).x  # noqa: E731
        return np.array([solve(push) for push in pushes])

    x = resting(params, inputs, np.zeros((1, 2)))[0]
    by_x, by_params = jax.jacobian(force, (0, 1))(x, params, jnp.zeros(2))
    error = jax.grad(lambda x: training.squared_error(x[None], targets))(x)
    exact = jax.tree.map(lambda a: -jnp.tensordot(jnp.linalg.solve(by_x, error), a, 1), by_params)
    batch = jnp.tile(inputs, (2, 1)), jnp.tile(targets, (2, 1))
    small, large = (
        estimate(resting, params, batch, size, training.squared_error, 1)[0] for size in (1e-4, 3.0)
    )
    assert relative_error(small, exact) < 1e-6
    assert relative_error(large, exact) > 0.05


@pytest.mark.slow
def test_in_thermal_equilibrium_the_estimate_is_the_covariance_formula(x64):
    """For a loss L that is linear in the outputs, ∂⟨L⟩/∂θ = −Cov(L, ∂V/∂θ)/kT."""
    params, inputs, along = random_params(1, 3, scale=1.5), jnp.ones((2000, 1)), np.array([3, -4])
    grid = np.stack(np.meshgrid(*[np.linspace(-2.5, 2.5, 41)] * 3), -1).reshape(-1, 3)
    rng = np.random.default_rng(0)

    def boltzmann(params, push):
        return jax.nn.softmax(-tj.energy(params, grid, inputs[0]) - grid[:, 1:] @ push)

    def thermal(params, _, pushes):
        halves = np.split(pushes, 2)
        return np.vstack([rng.choice(grid, len(h), p=boltzmann(params, h[0])) for h in halves])

    def loss(outputs, _):
        return jnp.mean(outputs @ along)

    exact = flat(jax.grad(lambda p: boltzmann(p, np.zeros(2)) @ grid[:, 1:] @ along)(params))
    found = [flat(each) for each in estimate(thermal, params, (inputs, inputs), 0.2, loss, 100)]
    assert agrees(found, exact)
    assert not agrees(found, 1.3 * exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rig", "volts"),
    [({}, 1.0), ({"force": 4e-12, "length": 1e-9}, 1e-3), ({"stream": True}, 1.0)],
    ids=["plain", "SI", "stream"],
)
def test_an_unknown_device_learns_from_nothing_with_every_run_counted(rig, volts):
    device = Rig(**rig)
    result = learn(device, data=(volts * RINGS[0], RINGS[1]))
    assert 29_900 < result.runs == sum(device.calls) == result.history[-1]["runs"] <= 30_000
    assert len(set(device.calls)) == 1
    assert accuracy(device, result.params, volts) > 0.95
    assert accuracy(device, BLANK, volts) < 0.6


def test_only_a_device_that_is_never_reset_is_found_to_remember():
    def lanes(params, inputs, push, rig=Rig()):  # noqa: B008
        """Each row goes on from the same row of the last call."""
        field = np.pad(push, ((0, 0), (16, 0)))
        rig.x = rig.relax(rig.x + 0 * field, field, np.zeros((18, 18)))
        return rig.x

    devices = Rig(stream=True), lanes, Rig()
    found = [remembers(Instrument(d, BLANK, 2, True), BLANK, RINGS[0][:8], 4.0) for d in devices]
    assert found == [True, True, False]


@pytest.mark.slow
def test_linear_units_learn_what_a_line_can():
    device, (inputs, _) = Rig(slope=lambda x: (2 * x, 2)), RINGS
    side = (inputs[:, 0] > inputs[:, 1]).astype(int)
    states = device(learn(device, data=(inputs, side)).params, inputs, np.zeros((600, 2)))
    assert np.mean(states[:, -2:].argmax(axis=1) == side) > 0.93


def test_regression():
    device, inputs = Rig(), np.random.default_rng(0).uniform(-1, 1, (600, 2))
    targets = np.cos(np.pi * inputs[:, 0])
    params = learn(device, data=(inputs, targets), outputs=1).params
    read = device(params, inputs, np.zeros((600, 1)))[:, -1]
    assert np.mean((read - targets) ** 2) < 0.15 * targets.var()  # a line leaves all of it


@pytest.mark.slow
def test_bonds_learn_and_what_cannot_be_tuned_is_untouched():
    wiring = tj.topology.layered(2, [16, 2], sparse=True)
    start = tj.topology.zeros(wiring)._replace(biases=jnp.linspace(-3, 3, 18))
    free = tj.Params(True, True, np.arange(18) >= 16)
    params = learn(device := Rig(), start, tunable=free).params
    assert params.couplings.graph == start.couplings.graph
    np.testing.assert_array_equal(params.biases[:16], start.biases[:16])
    assert accuracy(device, params) > 0.95


def test_the_local_rule_learns_and_looks_only_at_a_bonds_own_ends():
    assert accuracy(Rig(), learn(Rig(), local=True).params) > 0.9

    def after_one_step(muddled, local):
        """With the readings of unit 0 in the wrong rows, or not."""

        def device(*arguments, rig=Rig()):  # noqa: B008
            states = rig(*arguments)
            return np.c_[np.roll(states[:, 0], int(muddled)), states[:, 1:]]

        runs = learn(Rig(), runs=2000, batch_size=32, local=local).history[0]["runs"]
        return learn(device, runs=int(runs), batch_size=32, local=local).params

    for local in (True, False):
        a, b = (after_one_step(muddled, local) for muddled in (False, True))
        assert np.any(a.couplings[0] != b.couplings[0])
        others = [flat([p[0][:, 1:], p[1][1:], p[2][1:]]) for p in (a, b)]
        assert np.array_equal(*others) == local


@pytest.mark.slow
@pytest.mark.parametrize("only_outputs", [False, True])
def test_a_flawed_chip_is_repaired(only_outputs, mnist):
    best, rows = tj.load("mnist-best"), slice(7000)
    line = hardware.Imperfections(coupling_scatter=0.2, bias_offset=30.0, bits=6, j4_scatter=0.2)
    coarse = replace(best, clock=tj.Clock(0.2, 0.008))
    bench = hardware.Bench(KEY, hardware.fabricate(KEY, line, best.params), coarse, "semi-implicit")
    inputs, labels = best.inputs(mnist.inputs), mnist.targets
    device = (lambda *a: bench(*a)[:, -10:]) if only_outputs else bench
    data, model = (inputs[rows], labels[rows]), best if only_outputs else None
    result = learn(device, best.params, data, outputs=10, model=model)
    assert result.runs == bench.runs
    before, after = (
        np.mean(bench(params, inputs[7000:])[:, -10:].argmax(axis=1) == labels[7000:])
        for params in (best.params, result.params)
    )
    assert before < 0.8
    assert after > 0.93


@pytest.mark.slow
@pytest.mark.parametrize("params", [random_params(3, 26), sparse_params()], ids=["dense", "bonds"])
@pytest.mark.parametrize("start", ["zero", "stream"])
def test_a_push_on_the_bench_is_a_change_of_the_programmed_biases(params, start):
    line = hardware.Imperfections(bits=4, bias_scatter=0.3, coupling_scatter=0.3, bias_offset=1.0)
    design = tj.Computer(params, 2, tj.Physics(kT=0.0), tj.Clock(2.0, 0.01)).starting(start)
    chip = hardware.fabricate(KEY, line, params, design.physics)
    inputs, push = normal(8, 3), jnp.array([5.0, -2.0])
    shifted = params._replace(biases=params.biases.at[-2:].add(push))
    run = design.start.run(KEY, shifted, inputs, chip, clock=design.clock, integrator="euler")
    bench = hardware.Bench(KEY, chip, design)
    np.testing.assert_allclose(bench(params, inputs, np.tile(push, (8, 1))), run.final, atol=1e-4)
    actual, x = chip.program(shifted), run.final
    switched_off = tj.energy(jax.tree.map(jnp.zeros_like, actual), x, inputs)
    work = run.work if start == "stream" else switched_off - tj.energy(actual, x, inputs)
    assert bench.work == pytest.approx(float(work.sum()), rel=1e-3)
    with pytest.raises(ValueError, match=r"a push \(B, 2\)"):
        bench(params, inputs, push)


class Failing(Rig):
    """Its noise depends only on what it is asked, and after `healthy` calls it fails."""

    def __init__(self, healthy=np.inf, failure=None):
        super().__init__()
        self.healthy, self.failure = healthy, failure

    def __call__(self, params, inputs, push):
        self.rng = np.random.default_rng(np.abs(inputs).sum(dtype="f4").view("u4"))
        states = super().__call__(params, inputs, push)
        return states if len(self.calls) <= self.healthy else self.failure(states)


def unplugged(_):
    raise OSError("the cable is out")


def killed(_):
    raise KeyboardInterrupt


FAILURES = {
    "NaN or infinity, first for row 0": lambda states: states * np.nan,
    r"shape \(16, 17\), not \(16, 18\)": lambda states: states[:, 1:],
    "outputs alone, give a model": lambda states: states[:, -2:],
    "nothing but zeros": np.zeros_like,
    "raised OSError: the cable is out": unplugged,
    "returned a dict": lambda states: {"x": states},
}


@pytest.mark.parametrize("message", FAILURES)
@pytest.mark.parametrize("healthy", [0, 100])
def test_a_failing_device_is_named_and_progress_is_kept(message, healthy):
    with pytest.raises(training.DeviceError, match=message) as caught:
        learn(device := Failing(healthy, FAILURES[message]), runs=3000)
    assert caught.value.runs == sum(device.calls)
    assert flat(caught.value.params).any() == bool(healthy)


def test_a_device_that_takes_no_push_or_the_opposite_one_is_named():
    for sign, message in ((0, "ignores every push"), (-1, "the wrong way")):
        rig = Rig()
        with pytest.raises(training.DeviceError, match=message):
            learn(lambda params, inputs, push: rig(params, inputs, sign * push))  # noqa: B023


def test_a_killed_run_goes_on_to_the_same_end(tmp_path, capsys):
    options = {"runs": 4000, "checkpoint": tmp_path / "chip.npz"}
    whole = learn(Failing(), runs=4000, monitor=lambda params: {"bias": params.biases[0]})
    with pytest.raises(KeyboardInterrupt):
        learn(Failing(150, killed), **options)
    resumed = learn(device := Failing(), progress="going on", **options)
    np.testing.assert_array_equal(flat(resumed.params), flat(whole.params))
    assert sum(device.calls) < 2000 < resumed.runs == whole.runs
    assert set(whole.history[0]) == {"runs", "step", "loss", "bias"}
    assert "going on" in capsys.readouterr().err
    with pytest.raises(ValueError, match="differs in"):
        learn(Failing(), data=rings(600, 5), **options)


@pytest.mark.slow
def test_a_frozen_checkpoint_resumes_without_a_second_survey(tmp_path):
    """Release e997bd1 wrote it, and was killed at the device's 150th call."""
    path = shutil.copy(ROOT / "tests" / "frozen" / "checkpoint-3-chip.npz", tmp_path)
    whole = learn(Failing(), runs=4000)
    with pytest.raises(KeyboardInterrupt):  # after it has been written again, in today's format
        learn(Failing(30, killed), runs=4000, checkpoint=path)
    resumed = learn(device := Failing(), runs=4000, checkpoint=path)
    assert sum(device.calls) < 1500 < resumed.runs == whole.runs
    assert [set(row) for row in resumed.history] == [set(row) for row in whole.history]
    assert relative_error(resumed.params, whole.params) < 1e-2


def test_the_checkpoint_of_another_kind_of_training_is_refused(tmp_path):
    path = shutil.copy(ROOT / "tests" / "frozen" / "checkpoint-3.npz", tmp_path)
    with pytest.raises(ValueError, match="another kind of training"):
        learn(Failing(), checkpoint=path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 100}, "too few"),
        ({"outputs": 19}, "from 1 to 18"),
        ({"data": (RINGS[0], RINGS[1] + 1)}, "classes 0 to 1, not 2"),
        ({"data": (RINGS[0][:, :1], RINGS[1])}, "has 2 inputs"),
        ({"data": (RINGS[0] * np.nan, RINGS[1])}, "NaN"),
        ({"data": (RINGS[0], np.zeros((600, 3)))}, "targets of shape"),
        ({"tunable": False}, "nothing can be tuned"),
        ({"batch_size": 7}, "even number"),
        ({"local": True, "model": tj.Computer(BLANK, 2)}, "not both"),
        ({"model": tj.Computer(BLANK, 3)}, "has 3 outputs"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        learn(Rig(), **options)
