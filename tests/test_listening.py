"""Computers that listen: running, training, files, hardware and the command."""

import csv
import json
import re
import subprocess
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
from helpers import KEY, agrees, program, random_params, relative_error, slope_along

import thermojax as tj
from thermojax import hardware, recipes
from thermojax.data import Dataset, Schema, signals
from thermojax.physics.engine.integrators.trapezoid import Trapezoid
from thermojax.recipes.listening.ear import Ear
from thermojax.recipes.listening.network import Blueprint, Network

RNG = np.random.default_rng(0)
ROWS = [RNG.normal(size=(length, 2)) for length in (13, 3, 22)]
MASSES = np.array([0.5, 0.0, 2.0, 1.0])


@pytest.fixture(autouse=True)
def reseeded():
    """A test's sounds do not depend on which tests ran before it."""
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


def small(kT=0.0, rate=None):
    physics = tj.Physics(kT=kT, mass=MASSES, mobility=np.array([1.0, 0.1, 3.0, 0.3]))
    start = tj.Listening((0.5, -1.0, 0.0, 0.2), period=4, tail=2)
    schema = Schema(2, ("a", "b"), signal=True, rate=rate)
    clock = tj.Clock(4.0, 0.02)
    return tj.Computer(random_params(2), 2, physics, clock, schema=schema, listening=start)


def test_each_recording_is_one_unbroken_drive_whatever_its_neighbours():
    computer = small()
    run = computer.run(KEY, ROWS)
    for i, row in enumerate(ROWS):
        played = np.pad(row, ((-(len(row) + 2) % 4 + 1, 2), (0, 0)))
        protocol = computer.params, tj.protocols.sampled(played, 1.0), computer.physics
        clock = tj.Clock(len(played) - 1, 0.02)
        whole = tj.drive(KEY, protocol, np.array(computer.listening.rest), clock=clock)
        for name in ("final", "work", "heat"):
            assert relative_error(getattr(run, name)[i], getattr(whole, name)) < 2e-3
    assert relative_error(run.final[0], run.final[2]) > 0.1


@pytest.mark.slow
def test_recordings_keep_the_books_of_that_drive():
    computer, row = small(), ROWS[1]
    books = computer.run(KEY, ROWS, books=True, save="path")
    played = np.pad(row, ((-(len(row) + 2) % 4 + 1, 2), (0, 0)))
    protocol = computer.params, tj.protocols.sampled(played, 1.0), computer.physics
    options = {"clock": tj.Clock(len(played) - 1, 0.02), "books": True, "save": "path"}
    whole = tj.drive(KEY, protocol, np.array(computer.listening.rest), **options)
    for name in ("work", "heat", "path", "velocity", "bath_heat"):
        own = getattr(books, name)[1, -len(whole.path) :]
        assert relative_error(own, getattr(whole, name)) < 2e-3


@pytest.mark.slow
def test_a_recordings_noise_does_not_depend_on_its_batch():
    computer, rng = small(kT=1.0), np.random.default_rng(0)
    others = [rng.normal(size=(length, 2)) for length in rng.integers(2, 40, 40)]
    alone, among = (computer.run(KEY, rows).final for rows in (ROWS, [*ROWS, *others]))
    assert relative_error(among[: len(ROWS)], alone) < 1e-3
    assert relative_error(computer.run(KEY, ROWS[::-1]).final[::-1], alone) > 0.1


def test_rows_and_periods_have_noise_of_their_own():
    physics, start = tj.Physics(j2=0.0, j4=0.0, mobility=0.5), tj.Listening((0.0,), 4, 1)
    free = tj.Computer(tj.Params.zeros(1, 1), 1, physics, tj.Clock(4.0, 1.0), listening=start)
    x = free.run(KEY, np.zeros((2000, 11, 1))).final
    assert len(np.unique(x)) > 1990
    assert agrees(x**2, 12.0)
    assert not agrees(x**2, 36.0)  # if each period had the same


@pytest.mark.slow
def test_the_gradient_reaches_couplings_mobility_and_mass(x64):
    computer, inputs = small(), signals.stacked(ROWS[:2])

    def result(point):
        physics = tj.Physics(kT=0.5, mobility=point[1], mass=point[2])
        run = computer.start.run(KEY, point[0], inputs, physics=physics, clock=tj.Clock(4.0, 0.05))
        return run.final.sum() + run.work.sum()

    point = random_params(2), jnp.array([1.0, 0.1, 3.0, 0.3]), jnp.asarray(MASSES + 1)
    direction = jax.tree.map(lambda a: jnp.asarray(RNG.normal(size=a.shape)), point)
    slopes = jax.tree.map(jnp.vdot, jax.grad(result)(point), direction)
    assert float(sum(jax.tree.leaves(slopes))) == pytest.approx(
        float(slope_along(result, point, direction)), 1e-5
    )


@pytest.mark.slow
def test_a_gradients_memory_grows_more_slowly_than_the_length():
    start, clock = tj.Listening((0.0,) * 200, 4, 1), tj.Clock(4.0, 0.25)

    def memory(samples):
        def final(params):
            inputs = jnp.ones((4, samples, 1))
            return start.run(KEY, params, inputs, physics=tj.Physics(), clock=clock).final.sum()

        program = jax.jit(jax.grad(final)).lower(tj.Params.zeros(1, 200)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(64_000) < 4 * memory(2000)


@pytest.mark.slow
def test_bad_input_is_named():
    computer = small()
    table = Dataset.from_arrays(np.ones((2, 2)), ["a", "b"])
    fast = Dataset.from_arrays(ROWS, list("aba"), rate=50.0)
    for action, message in (
        (lambda: computer.run(KEY, np.ones((9, 3))), "2 channels, but the recording has 3"),
        (lambda: computer.run(KEY, np.array([[1, 1], [1, np.nan], [1, 1]])), "gap at sample 2"),
        (lambda: computer.run(KEY, ROWS, clock=tj.Clock(4.0, 2.0)), "skips samples"),
        (lambda: computer.run(KEY, ROWS, books=True, save="means"), "not 'means'"),
        (lambda: computer.starting("stream"), "not listening"),
        (lambda: tj.evaluate(KEY, computer, table), "takes signals"),
        (lambda: tj.evaluate(KEY, tj.recipes.untrained(table), fast), "takes no signals"),
        (lambda: tj.evaluate(KEY, small(rate=25.0), fast), "listens at 25 Hz"),
        (lambda: recipes.train(KEY, fast, recipes.PathwiseRecipe()), "take a SignalRecipe"),
    ):
        with pytest.raises(ValueError, match=message):
            action()
    with pytest.raises(tj.DivergenceError, match="use dt"):
        computer.run(KEY, [1e6 * row for row in ROWS])


def test_a_file_holds_it_whole(tmp_path):
    front = signals.FrontEnd(np.array([1.0, 2.0]), np.array([3.0, 0.5]), 4.0, 0.9)
    computer = replace(small(1.0, 100.0), preprocessing=front)
    tj.save(tmp_path / "c.npz", computer)
    again = tj.load(tmp_path / "c.npz")
    assert json.loads(str(np.load(tmp_path / "c.npz")["meta"]))["format_version"] == 3
    assert (again.schema, again.listening) == (computer.schema, computer.listening)
    np.testing.assert_array_equal(again.run(KEY, ROWS).final, computer.run(KEY, ROWS).final)


def test_the_netlist_plays_the_signal_in_real_time(tmp_path):
    computer, path = small(1.0, 100.0), tmp_path / "c.cir"
    hardware.export_spice(path, computer, ROWS[0], noise=False)
    printed = subprocess.run(
        [program("ngspice"), "-b", path], capture_output=True, text=True
    ).stdout
    outputs = np.array(re.findall(r"^out_\d+ = (\S+)$", printed, re.M), float)
    np.testing.assert_allclose(outputs, small().run(KEY, ROWS).final[0, -2:], atol=0.01)
    assert float(re.search(r"\.tran \S+ (\S+)", path.read_text())[1]) == pytest.approx(0.16)
    hardware.export_csv(tmp_path / "c.csv", computer)
    parts = {(row[0], row[1]): row for row in csv.reader((tmp_path / "c.csv").open())}
    assert float(parts["time_constant", "hidden:1"][4]) == pytest.approx(0.1)  # ten samples
    assert float(parts["rest", "hidden:1"][2]) == -1


def test_the_training_step_is_of_second_order():
    params, physics = random_params(), tj.Physics(kT=0.0, mass=MASSES + 0.1)

    def final(dt, integrator=None):
        options = {"physics": physics, "clock": tj.Clock(2.0, dt), "integrator": integrator}
        return tj.simulate(KEY, params, jnp.ones(3), **options).final

    coarse, fine = (relative_error(final(dt, Trapezoid()), final(0.002)) for dt in (0.1, 0.05))
    assert 3 < coarse / fine < 5


@pytest.mark.slow
def test_a_resonator_sinks_for_its_own_tone_and_the_whole_network_rests():
    omega = 2 * np.pi * np.array([4, 11]) / 80
    ear = Ear(*jnp.log(jnp.asarray([omega**-2, 1 / (8 * omega), [0.05, 0.05]])))
    tones = np.sin(omega[:, None] * np.arange(800))[..., None]
    shifts = np.asarray(ear.hear(16.0, tones, 80)[0])[:, 8]
    variance = (0.105 * 0.05 * 8) ** 2 / 2 * np.sinc(omega / 2 / np.pi) ** 4
    np.testing.assert_allclose(np.diag(shifts), -variance, rtol=0.05)
    assert abs(shifts[0, 1]) + abs(shifts[1, 0]) < 0.05 * abs(np.trace(shifts))
    params, _, rest = Blueprint(height=16.0).built(Network.drawn(KEY, 2, 0, 6, 2, 20), ear, 80, 1)
    forces = jax.grad(lambda x: tj.energy(params, x, jnp.zeros(1)))(rest)
    assert np.abs(forces).max() < 1e-6 * np.abs(params.biases).max()


@pytest.mark.slow
def test_the_command_learns_the_order_of_two_pulses(tmp_path, command):
    """Each class has the same values. The channel that matters is in tiny units."""

    def write(name, count):
        lines = ["@classLabel true first second", "@data"]
        for i in range(count):
            times = np.linspace(0, 1, RNG.integers(12, 20))
            pulses = np.sin(2 * np.pi * times) * (-1) ** i + 0.3 * RNG.normal(size=len(times))
            channels = 1e-6 * pulses, 1e5 + 1e3 * RNG.normal(size=len(times))
            cells = [",".join(map(str, channel)) for channel in channels]
            lines.append(":".join([*cells, ("first", "second")[i % 2]]))
        (tmp_path / name).write_text("\n".join(lines))
        return tmp_path / name

    train, test, out = write("p_TRAIN.ts", 80), write("p_TEST.ts", 100), tmp_path / "run"
    assert "does not apply to signals" in command(
        "train", train, "--out", out, "--stream", status=1
    )
    command("train", train, "--out", out, "--hidden", 12, "--epochs", 150)
    result = command("evaluate", out, test, "--json", "--line", "reference", "--chips", 2)
    assert (result["start"], result["top1"] > 0.9) == ("listening", True)
    assert 0 < result["heat"]["mean"] < result["work"]["mean"]
    assert len(result["chips"]["by_chip"]) == 2
    answers = command("predict", out, test, "--json", "--trajectories", 1)["predictions"]
    assert np.mean(np.array(answers) == ["first", "second"] * 50) > 0.9
    sweep = "--only", "dead_units=1", "--chips", 2, "--out", tmp_path / "stress", "--json"
    report = command("stress", out, test, *sweep)
    assert report["results"][0]["top1"] < 0.75 < 0.9 < report["perfect"]["top1"]
    assert command("bill", out, test, "--json")["units"] == pytest.approx(
        result["work"]["mean"], 0.1
    )
    physics, start = (
        tj.load(out).physics,
        tj.Physics(**Network.drawn(KEY, 0, 2, 12, 2, 25).motion()),
    )
    assert np.ptp(physics.mass * physics.mobility) > 0.05 > np.ptp(start.mass * start.mobility)
    assert np.ptp(physics.mobility[-2:]) > 0 == np.ptp(start.mobility[-2:])


@pytest.mark.slow
def test_numbers_are_learned_too():
    levels = RNG.uniform(-1, 1, 200)
    rows = levels[:, None, None] * np.linspace(1, 0, 8)[:, None] + 0.05 * RNG.normal(
        size=(200, 8, 1)
    )
    train, test = Dataset.from_arrays(rows, 50 + 9 * levels, regression=True).split(0.5)
    recipe = replace(recipes.default_recipe(train), epochs=150)
    computer = recipes.train(KEY, train, recipe, start=recipes.untrained(train, 8)).computer
    assert len(computer.params.biases) == 9
    assert tj.evaluate(KEY, computer, test, trajectories=10)["r2"][0] > 0.85


@pytest.mark.slow
def test_resonators_are_tuned_and_tell_a_rising_call_from_a_falling_one():
    def call(rising):
        hertz = np.linspace(400, 1200, RNG.integers(300, 400))[:: 1 if rising else -1]
        return RNG.uniform(0.01, 1) * np.sin(np.cumsum(2 * np.pi * hertz / 4000))

    calls = Dataset.from_arrays([call(i % 2) for i in range(96)], np.arange(96) % 2, rate=4000)
    train, test = calls.split(1 / 3)
    changes = {"hidden": 16, "resonators": 8, "epochs": 150, "ear_updates": 5, "copies": 1}
    computer = recipes.train(KEY, train, replace(recipes.default_recipe(train), **changes)).computer
    result, physics = tj.evaluate(KEY, computer, test), computer.physics
    assert result["top1"] > 0.9
    assert 2e8 < result["work"]["mean"] < 3e8
    quality = (
        np.sqrt((2 + 12 * np.square(computer.listening.rest)) * physics.mass) * physics.mobility
    )
    assert 0.01 < np.ptp(quality[:8]) < 4  # they all began at 8


def test_the_shipped_computer_takes_a_stereo_file_with_silence(tmp_path, command):
    computer, times = tj.load("spoken-digits"), np.arange(13_230) / 44_100
    assert (computer.schema.inputs, len(computer.params.biases) <= 256) == (1, True)
    assert (computer.physics.j2, computer.physics.j4, computer.physics.kT) == (1, 1, 1)
    harmonics = 120 * np.arange(1, 30)[:, None]  # a vowel, with formants at 450 and 850 Hz
    sizes = sum(1 / (1 + ((harmonics - formant) / 90) ** 2) for formant in (450, 850))
    vowel = np.hanning(len(times)) * np.sum(sizes * np.sin(2 * np.pi * harmonics * times), 0) / 9
    soundfile.write(tmp_path / "bare.wav", vowel, 44_100)
    soundfile.write(tmp_path / "word.wav", np.pad(vowel / 5, 13_230)[:, None] * [1, 0.5], 44_100)
    files = tmp_path / "bare.wav", tmp_path / "word.wav"
    answers = command("predict", "spoken-digits", *files, "--json", "--trajectories", 2)
    assert len(set(answers["predictions"])) == 1
