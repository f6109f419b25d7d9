import csv
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, agrees, flat, normal, random_params, relative_error

import thermojax as tj
from thermojax import hardware, training
from thermojax.hardware import Imperfections, fabricate

BIG = random_params(100, 200, scale=1.0)
UPPER = np.triu_indices(200, 1)


def made(params=BIG, key=KEY, **flaws):
    return fabricate(key, Imperfections(**flaws), params)


@pytest.mark.quick
def test_a_perfect_chip_is_the_design():
    params, u = random_params(), normal(5, 3)
    np.testing.assert_array_equal(
        made(params).run(KEY, params, u).final, tj.simulate(KEY, params, u).final
    )


def test_scatter_has_the_stated_size_and_one_key_makes_one_chip():
    flaws = {
        "coupling_scatter": 0.2,
        "bias_scatter": 0.2,
        "j2_scatter": 0.2,
        "j4_scatter": 0.2,
        "mobility_scatter": 0.2,
    }
    chip = made(**flaws)
    w, j, b = chip.program(BIG)
    errors = [w / BIG[0] - 1, j[UPPER] / BIG[1][UPPER] - 1, b / BIG[2] - 1]
    errors += [np.log(getattr(chip.physics, name)) for name in ("j2", "j4", "mobility")]
    for error in map(np.ravel, errors):
        assert agrees(error, 0)
        assert agrees(error**2, 0.04)
        assert not agrees(error**2, 0.08)
    assert agrees(errors[3] * errors[4], 0)
    assert not np.tril(j).any()  # one value for each pair: the couplings stay symmetric
    np.testing.assert_array_equal(flat(made(**flaws)), flat(chip))
    assert not np.allclose(made(key=jax.random.key(1), **flaws).program(BIG)[0], w)


def test_bits_and_range():
    w, j, b = made(bits=4, coupling_range=(1.4, 0.7)).program(BIG)
    np.testing.assert_allclose(np.unique(w), 0.2 * np.arange(-7, 8), atol=1e-6)
    np.testing.assert_allclose(np.unique(j), 0.1 * np.arange(-7, 8), atol=1e-6)
    assert np.abs(w - np.clip(BIG[0], -1.4, 1.4)).max() <= 0.1001
    np.testing.assert_array_equal(b, BIG.biases)


def test_dead_units_and_broken_bonds():
    w, j, b = map(np.asarray, made(dead_units=0.3, bias_offset=1.0).program(BIG))
    dead = b == 0
    assert agrees(dead, 0.3)
    np.testing.assert_array_equal(~w.any(axis=0), dead)
    np.testing.assert_array_equal(~(j + j.T).any(axis=0), dead)
    broken = np.asarray(made(broken_bonds=0.1).program(BIG).couplings)[UPPER] == 0
    assert agrees(broken, 0.1)
    assert not agrees(broken, 0.19)  # each direction breaking on its own


@pytest.mark.slow
def test_temperature_jitter_and_readout_noise_show_in_free_diffusion():
    free, params, rows = tj.Physics(0.0, 0.0), tj.Params.zeros(1, 1), jnp.zeros((40_000, 1))
    for flaws, variance in [
        (Imperfections(temperature=1.5), 0.6),
        (Imperfections(clock_jitter=0.7), 0.4 * np.exp(0.7**2 / 2)),
        (Imperfections(readout_noise=0.5), 0.65),
    ]:
        x = (
            fabricate(KEY, flaws, params, free)
            .run(KEY, params, rows, clock=tj.Clock(0.2, 0.1))
            .final
        )
        assert agrees(x**2, variance)
        assert not agrees(x**2, 0.4)


def test_aware_training_takes_its_gradient_at_the_programmed_values():
    params, batch = random_params(), (normal(6, 3), 20 * normal(6, 4))
    plain = training.GuideAction.build(batch[1])
    loss, grads = hardware.DeviceAware(plain, Imperfections(bits=2))(KEY, params, batch)
    assert (
        relative_error((loss, grads), plain(KEY, made(params, bits=2).program(params), batch))
        < 1e-6
    )
    assert relative_error(grads, plain(KEY, params, batch)[1]) > 1e-2


@pytest.mark.slow
def test_scatter_aware_training_shrinks_a_coupling_by_the_known_amount():
    """To make g·w equal 1 with g = 1 ± s, least squares asks for w = 1 / (1 + s²)."""
    free, clock = tj.Physics(0.0, 0.0, kT=0.0), tj.Clock(1.0, 1.0)
    plain = training.Pathwise(training.squared_error, free, clock)
    aware = hardware.DeviceAware(plain, Imperfections(coupling_scatter=0.5))
    result = training.fit(
        KEY,
        tj.Params.zeros(1, 1),
        aware,
        optax.sgd(0.05),
        (np.ones((1, 1)), -np.ones((1, 1))),
        steps=20_000,
        batch_size=1,
        mask=tj.Params(True, False, False),
        report_every=100,
        monitor=lambda p: {"w": p.input_couplings[0, 0]},
    )
    values = [report["w"] for report in result.history[1:]]
    assert agrees(values, 0.8)
    assert not agrees(values, 1.0)


def test_black_box_retraining_repairs_only_what_it_may_and_counts_its_runs():
    params, u = random_params(), np.asarray(normal(64, 3))
    offset, runs = np.array([3.0, -2, 1, 2]), []

    def device(params, inputs):  # NumPy only, so that tracing it would fail
        runs.append(len(inputs))
        return -np.asarray(inputs) @ np.asarray(params[0]) - np.asarray(params.biases) - offset

    targets = device(params, u) + offset
    runs.clear()
    tunable = tj.Params(False, False, np.array([True, True, True, False]))
    result = training.retrain(
        KEY,
        device,
        params,
        (u, targets),
        training.squared_error,
        tunable=tunable,
        sigma=0.5,
        generations=60,
        population=8,
        batch_size=16,
    )
    np.testing.assert_allclose((params.biases - result.params.biases)[:3], offset[:3], atol=0.3)
    np.testing.assert_array_equal(
        flat(result.params) != flat(params), np.isin(np.arange(32), [28, 29, 30])
    )
    assert result.trajectories == sum(runs)


def test_the_energy_budget_item_by_item():
    params = tj.Params(
        jnp.array([[1.0, -2], [0, 3]]), jnp.array([[0, -4.0], [0, 0]]), jnp.array([5.0, 1])
    )
    computer, raw = tj.Computer(params, 1, tj.Physics(kT=2.0)), np.array([[1.0, -4], [3, 4]])
    worst = hardware.energy_budget(computer, raw, 100.0, 10)
    assert worst[:4] == (2 * 2 + 4, 16 / 2, 100, 116)
    assert worst.digital == pytest.approx(10 * 2.414e8, rel=1e-3)
    assert worst.advantage == worst.digital / 116
    best = hardware.energy_budget(computer, raw, 100.0, 10, fan_out=False, supplied_couplings=False)
    assert best.total == 106


def test_the_exported_list_rebuilds_the_energy(tmp_path):
    physics = tj.Physics(j2=[1, 2, 3, 4], kT=0.5, mobility=4.0)
    computer, units = tj.Computer(random_params(), 2, physics), hardware.Units(4.0, 1e-9)
    hardware.export_csv(tmp_path / "parts.csv", computer, units)
    rows = list(csv.DictReader((tmp_path / "parts.csv").read_text().splitlines()))
    x, u = normal(4), normal(3, seed=2)
    names = ["input:0", "input:1", "input:2", "hidden:0", "hidden:1", "output:0", "output:1", ""]
    state, powers = (
        dict(zip(names, [*u.tolist(), *x.tolist(), 1], strict=True)),
        {"bond": 1, "bias": 1, "j2": 2, "j4": 4},
    )
    for column, unit in (("value_kT", 1), ("value_SI", 4 * 1.380649e-23)):
        terms = [
            float(r[column]) * state[r["from"]] ** powers[r["kind"]] * state[r["to"]]
            for r in rows
            if r["kind"] in powers
        ]
        assert sum(terms) / unit == pytest.approx(
            float(tj.energy(computer.params, x, u, physics=physics)) / 0.5, rel=1e-5
        )
    assert units.latency(computer) == pytest.approx(0.2 * 4 * 0.5 * 1e-9, rel=1e-9, abs=0)


def test_parameters_dat_follows_the_described_layout(tmp_path):
    pixels, hidden, outputs = range(784), range(64), range(64, 74)
    order = [None] * 1568
    order += [(0, p, h) for p in pixels for h in hidden]
    order += [(1, j, i) for i in hidden for j in hidden if j < i]
    order += [(1, h, o) for h in hidden for o in outputs]
    order += [(1, j, i) for i in outputs for j in outputs if j < i]
    order += [(0, p, o) for p in pixels for o in outputs]
    order += [None] * 784 + [(2, unit) for unit in range(74)]
    path = tmp_path / "parameters.dat"
    path.write_text(" ".join(str(n + 1) for n in range(63_143)))
    computer = hardware.read_parameters_dat(path)
    arrays = [np.asarray(array) for array in computer.params]
    expected = [n + 1 if place else 0 for n, place in enumerate(order)]
    assert [arrays[place[0]][place[1:]] if place else 0 for place in order] == expected
    assert np.count_nonzero(flat(computer.params)) == 60_791

    hardware.write_parameters_dat(path, computer)
    np.testing.assert_array_equal(np.loadtxt(path), expected)
    with pytest.raises(ValueError, match="implies j2"):
        hardware.write_parameters_dat(path, replace(computer, physics=tj.Physics(kT=2.0)))
    path.write_text("1 2 3")
    with pytest.raises(ValueError, match="has 3 numbers"):
        hardware.read_parameters_dat(path)


def test_a_computer_exported_to_the_papers_program_feels_the_same_fields(tmp_path, mnist):
    ours = tj.load("mnist-paper")
    hardware.write_parameters_dat(tmp_path / "p.dat", ours)
    theirs = hardware.read_parameters_dat(tmp_path / "p.dat")
    a, b = (computer.run(KEY, mnist.inputs[:20]).final for computer in (ours, theirs))
    np.testing.assert_allclose(a, b, atol=0.01)


@pytest.mark.slow
def test_stress_reports_accuracy_and_yield(mnist):
    sweeps = {"coupling_scatter": (0.0, 2.0), "coupling_range": (0.01,)}
    report = hardware.stress(
        KEY, tj.load("mnist-best"), mnist[:200], sweeps=sweeps, chips=3, threshold=0.9
    )
    unharmed, ruined, clipped = report["results"]
    assert unharmed["top1"] == report["perfect"]["top1"] > 0.95
    assert (unharmed["yield"], ruined["yield"]) == (1, 0)
    assert clipped["heat"] < unharmed["heat"] / 2


@pytest.mark.parametrize("flaws", [{"bits": 1}, {"dead_units": 1.5}, {"coupling_scatter": -0.1}])
def test_impossible_imperfections_are_refused(flaws):
    with pytest.raises(ValueError, match=f"{next(iter(flaws))} must be between"):
        made(**flaws)


@pytest.mark.slow
def test_a_jittered_chip_reports_divergence():
    pushed = tj.Params.zeros(1, 1)._replace(biases=jnp.array([-3000.0]))
    chip = hardware.fabricate(KEY, hardware.Imperfections(clock_jitter=0.1), pushed)
    with pytest.raises(tj.DivergenceError):
        chip.run(KEY, pushed, jnp.zeros((4, 1)), clock=tj.Clock(0.2, 0.02))


def test_a_hot_chips_heat_is_counted_in_the_designs_kT():
    params, batch = (
        tj.Params.zeros(1, 1)._replace(biases=jnp.array([100.0])),
        (jnp.zeros((500, 1)), None),
    )
    heat = tj.training.Pathwise(lambda *_: 0.0, heat_weight=1.0)
    hot = hardware.DeviceAware(heat, hardware.Imperfections(temperature=4.0))
    assert hot(KEY, params, batch)[0] == pytest.approx(float(heat(KEY, params, batch)[0]), rel=0.02)


@pytest.mark.slow
def test_clock_jitter_changes_no_velocity_and_no_energy():
    """However late the chip is read, a unit that has come to rest gave off m·v0²/2."""
    params, physics = tj.Params.zeros(1, 1), tj.Physics(10.0, 0.0, 0.0, mobility=0.2, mass=1.0)
    chip = hardware.fabricate(KEY, hardware.Imperfections(clock_jitter=0.3), params, physics)
    run = partial(chip.run, KEY, params, jnp.zeros((3, 1)), clock=tj.Clock(20.0, 0.01))
    np.testing.assert_allclose(run(v0=2.0).heat, 2, rtol=1e-4)
    books = run(v0=[[1.0], [2.0], [3.0]], save=[0.0, 20.0], books=True)
    np.testing.assert_allclose(books.velocity[:, 0, 0], [1, 2, 3], rtol=1e-5)
    np.testing.assert_allclose(books.heat[:, 1], [0.5, 2, 4.5], rtol=1e-3)


def test_the_parts_list_and_the_netlist_agree_on_time_in_any_units(tmp_path):
    length, kT = 1e-8, 4.1e-21  # the paper's units, measured in metres and joules
    physics = tj.Physics(
        kT / length**2,
        kT / length**4,
        [kT / 2, 1.5 * kT],
        length**2 / kT,
        mass=[0.1 * kT / length**2, 0],
    )
    computer = tj.Computer(tj.Params.zeros(1, 2), 1, physics, fade=((0, 0), (1, 1)))
    assert hardware.Units().latency(computer) == pytest.approx(0.2e-6, rel=1e-6, abs=0)
    hardware.export_spice(tmp_path / "c.cir", replace(computer, fade=None), np.zeros(1))
    simulated = (tmp_path / "c.cir").read_text().partition(".tran ")[2].split()[1]
    assert float(simulated) == pytest.approx(0.2e-6, rel=1e-6, abs=0)
    hardware.export_csv(tmp_path / "c.csv", computer)
    with (tmp_path / "c.csv").open() as file:
        rows = list(csv.DictReader(file))
    for kind, column, values in [
        ("period", "value_SI", [0.2e-6]),
        ("inertia_time", "value_SI", [0.1e-6, 0]),
        ("bath", "value_kT", [0.5, 1.5]),
        ("length", "to", [length]),
        ("j2", "value_kT", [1, 1]),
        ("j4", "value_kT", [1, 1]),
    ]:
        listed = [float(row[column]) for row in rows if row["kind"] == kind]
        assert listed == pytest.approx(values, rel=1e-6, abs=0)


@pytest.mark.slow
def test_a_stream_keeps_its_pace_on_a_chip_whose_clock_jitters():
    params, rows, pace = random_params(), normal(8, 3), np.full(8, 5.0)
    chip = hardware.fabricate(KEY, hardware.Imperfections(clock_jitter=1e-6), params)
    slowed = tj.stream(KEY, params, rows, pace=pace).final
    np.testing.assert_allclose(chip.stream(KEY, params, rows, pace=pace).final, slowed, atol=1e-3)
