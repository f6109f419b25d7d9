"""The itemised bill, and production lines in files."""

import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, normal, random_params

import thermojax as tj
from thermojax import hardware
from thermojax.data import Dataset
from thermojax.hardware import Assumptions, Imperfections

PARAMS = tj.Params(jnp.array([[1.0, -2], [0, 3]]), jnp.array([[0, -1.0], [0, 0]]), jnp.ones(2))
ROWS = Dataset.from_arrays(np.tile([[1.0, -4], [3, 4]], (500, 1)), np.arange(1000) % 2)


@pytest.mark.slow
def test_each_item_follows_its_assumptions():
    computer = tj.Computer(PARAMS, 2, tj.Physics(kT=2.0))
    usual = hardware.bill(KEY, computer, ROWS)
    work = tj.evaluate(KEY, computer, ROWS)["work"]
    assert abs(usual.units - work["mean"]) < 4.5 * 2**0.5 * work["standard_error"] < usual.units / 4
    assert usual[1:4] == pytest.approx((2 * np.log(10), 2 * 2 + 4, 2 * 12 * 64**2))
    assert (usual.total, usual.efficiency) == (sum(usual[:4]), None)
    given = Assumptions(0.5, 3.0, fan_out=False, read_joules=1e-18, kelvin=4.0)
    other = hardware.bill(KEY, computer, ROWS.inputs, given)
    assert other[:4] == pytest.approx((usual.units, 2 * np.log(2), 18, 2e-18 / (4 * 1.380649e-23)))
    assert all(words in str(other) for words in ("0.5 of", "3 kT", "1e-18 J", "4 K", "leaves out"))
    for start in ("uncoupled", "stream"):
        assert hardware.bill(KEY, computer.starting(start), ROWS).reset == 0


def test_the_inputs_item_is_a_convention_and_no_floor():
    small = PARAMS._replace(input_couplings=1000 * PARAMS.input_couplings)
    usual = hardware.bill(KEY, tj.Computer(PARAMS, 2), ROWS.inputs)
    scaled = hardware.bill(KEY, tj.Computer(small, 2), ROWS.inputs / 1000)
    assert (scaled.units, 1000 * scaled.inputs) == pytest.approx((usual.units, usual.inputs), 1e-4)
    assert "not a floor" in usual.notes["inputs"]


@pytest.mark.slow
def test_a_streams_efficiency_is_that_of_a_dragged_trap():
    """A linear unit follows u. Fading over a share s of a slow period, it reaches about s."""
    k, period, share = 20.0, 2.0, 0.5
    params = tj.Params(jnp.array([[-k]]), jnp.zeros((1, 1)), jnp.zeros(1))
    fade, physics = ((0, 0), (share, 1), (1, 1)), tj.Physics(k / 2, 0.0, kT=4.0)
    computer = tj.Computer(params, 1, physics, tj.Clock(period, 0.002), fade=fade)
    rows = np.asarray(normal(20_000, 1))
    found = [hardware.bill(KEY, computer, part).efficiency for part in np.split(rows, 10)]
    exact = share / (1 - 1 / (k * share * period))
    error = 4.5 * np.std(found) / 3
    assert abs(np.mean(found) - exact) < error
    assert abs(np.mean(found) - exact * (1 + 4.0 / k)) > error  # if noise counted as distance
    two_baths = tj.Computer(random_params(1), 1, tj.Physics(kT=[1, 2, 3, 4]), fade=fade)
    assert hardware.bill(KEY, two_baths, rows[:64]).efficiency is None


@pytest.mark.slow
def test_a_generator_has_a_bill_and_bad_requests_are_named():
    generator, computer = tj.load("mnist-generator"), tj.Computer(PARAMS, 2)
    bill = hardware.bill(KEY, generator)
    assert bill.units == pytest.approx(generator.training["work"], rel=0.05)
    assert (bill.reset, bill.reading) == pytest.approx((1568 * np.log(10), 784 * 12 * 64**2))
    for message, arguments in {
        "takes no data": (generator, ROWS),
        "typical data": (computer,),
        "two or more": (computer.starting("stream"), ROWS[:1]),
        "units of kT": (replace(computer, physics=tj.Physics(kT=0.0)), ROWS),
    }.items():
        with pytest.raises(ValueError, match=message):
            hardware.bill(KEY, *arguments)
    with pytest.raises(ValueError, match="reset_precision"):
        Assumptions(reset_precision=2.0)


def test_a_line_from_toml_or_json(tmp_path):
    wanted = Imperfections(bits=5, bias_offset=2.0, coupling_range=(1.0, 7.0))
    (tmp_path / "a.toml").write_text("# ours\nbits = 5\nbias_offset = 2\ncoupling_range = [1, 7]\n")
    (tmp_path / "a.json").write_text(json.dumps(vars(wanted)))
    assert (
        hardware.load_line(tmp_path / "a.toml") == hardware.load_line(tmp_path / "a.json") == wanted
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "names no flaw"),
        ("scatter = 0.1", "unknown flaw 'scatter'"),
        ('bias_scatter = "5%"', "bias_scatter must be a number"),
        ("bits = true", "bits must be a number"),
        ("dead_units = 5", "dead_units must be between"),
        ("bias_scatter = nan", "bias_scatter must be between"),
        ("coupling_range = 3", "is a pair"),
        ('{"bits": 4, "bits": 5}', "bits twice"),
        ("bits: 4", "line 1"),
    ],
)
def test_a_bad_line_is_refused(tmp_path, text, message):
    (tmp_path / "line").write_text(text)
    with pytest.raises(ValueError, match=message):
        hardware.load_line(tmp_path / "line")


@pytest.mark.slow
def test_stress_scores_regression_by_the_known_loss_to_noise():
    """The output settles at u, so read-out noise of deviation s takes s²/var(u) off R²."""
    params = tj.Params(jnp.array([[-100.0]]), jnp.zeros((1, 1)), jnp.zeros(1))
    physics, u = tj.Physics(50.0, 0.0, kT=1e-6), np.asarray(normal(500, 1))
    computer = tj.Computer(params, 1, physics, readout=tj.data.Preprocessing())
    rows, line = Dataset.from_arrays(u, u, regression=True), Imperfections(readout_noise=0.3)
    report = hardware.stress(KEY, computer, rows, sweeps={"readout_noise": [0.6]}, line=line)
    assert report["perfect"]["r2"] > 0.999
    for row, noise in ((report["line"], 0.3), (report["results"][0], 0.6)):
        loss, error = 1 - row["r2"], 4.5 * np.std(row["r2_by_chip"]) / 3
        assert abs(loss - noise**2 / u.var()) < error < loss / 2
    assert tj.figures.stress_curves(report).axes
