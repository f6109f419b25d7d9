"""Streams, generators, sparse graphs and other devices, through the command."""

import csv
import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, relative_error
from PIL import Image

import thermojax as tj


@pytest.mark.slow
def test_a_stream_classifier_from_training_to_export(table, tmp_path, command):
    options = ["--stream", "--period", 0.4, "--hidden", 8, "--heat-budget", 100]
    metrics = command("train", table, "--out", tmp_path, *options, "--json")
    assert (metrics["start"], tj.load(tmp_path).clock.duration) == ("stream", 0.4)
    assert metrics["top1"] > 0.85
    assert 0 < metrics["work"]["mean"] < 100 + 4.5 * metrics["work"]["standard_error"]
    assert "the work on the units" in command("evaluate", tmp_path, table)
    assert command("evaluate", tmp_path, table, "--period", 0.01, "--json")["top1"] < 0.8
    rows = list(csv.reader(command("predict", tmp_path, table, "--probabilities").splitlines()))
    np.testing.assert_allclose(np.array(rows)[1:, 2:].astype(float).sum(axis=1), 1, atol=1e-5)
    sweep = ["--only", "clock-jitter=0.05", "--chips", 2, "--out", tmp_path / "stress", "--json"]
    assert command("stress", tmp_path, table, *sweep)["results"][0]["top1"] > 0.8
    command("export", tmp_path, "--out", tmp_path / "parts.csv")
    assert "\nfade," in (tmp_path / "parts.csv").read_text()
    assert "stream" in command("export", tmp_path, "--out", tmp_path / "parameters.dat", status=1)


@pytest.mark.slow
def test_the_clock_the_physics_and_the_graph_are_options(table, tmp_path, command):
    options = [
        "--j2",
        -1,
        "--kT",
        0.5,
        "--duration",
        0.5,
        "--dt",
        0.0005,
        "--topology",
        "layered:6,4",
    ]
    assert command("train", table, "--out", tmp_path, *options, "--json")["top1"] > 0.85
    computer = tj.load(tmp_path)
    assert (computer.physics, computer.clock) == (
        tj.Physics(j2=-1.0, kT=0.5),
        tj.Clock(0.5, 0.0005),
    )
    assert len(computer.params.couplings.pairs) == 6 * 4 + 4 * 3


@pytest.mark.slow
def test_rows_that_a_start_may_have_seen_are_not_called_validation(table, run, tmp_path, command):
    options = ["train", table, "--start", run, "--epochs", 2, "--json", "--out"]
    assert command(*options, tmp_path / "same")["scored_on"] == "validation"
    assert "validation" not in command(*options, tmp_path / "other", "--seed", 1)["scored_on"]


@pytest.mark.slow
def test_an_unfinished_format_1_run_resumes(tmp_path, command):
    frozen = shutil.copytree(ROOT / "tests" / "frozen" / "run-1", tmp_path / "run")
    command("train", frozen / "rings.csv", "--hidden", 2, "--epochs", 20, "--out", frozen)
    assert relative_error(tj.load(frozen).params, tj.load(frozen / "finished.npz").params) < 0.05


def test_a_shipped_generator_draws_and_a_classifier_has_a_bill(run, table, tmp_path, command):
    command(
        "generate", "mnist-generator", "--count", 4, "--label", "1", "--out", tmp_path / "g.npz"
    )
    ink = np.load(tmp_path / "g.npz")["images"].mean(axis=(0, 1))
    assert ink[10:18].mean() > 4 * np.r_[ink[:10], ink[18:]].mean()  # a stroke down the middle
    bill = command("bill", run, table, "--read-bits", 3, "--json")
    assert bill["total"] > bill["reading"] == 3 * 12 * 64


@pytest.mark.slow
def test_a_generator_from_training_to_a_sheet(tmp_path, command):
    bars = np.repeat(255 * np.eye(6, dtype=np.uint8)[:2, None], 5, axis=1)
    np.savez(tmp_path / "bars.npz", x=np.tile(bars, (50, 1, 1)), y=["left", "right"] * 50)
    command("train", tmp_path / "bars.npz", "--generate", "--epochs", 300, "--out", tmp_path)
    assert json.loads((tmp_path / "metrics.json").read_text())["heat_kT"] > 0
    command("generate", tmp_path, "--count", 9, "--label", "right", "--out", tmp_path / "g.npz")
    drawn = np.load(tmp_path / "g.npz")
    assert drawn["labels"].tolist() == ["right"] * 9
    assert np.abs(drawn["images"] - bars[1].astype(float)).mean() < 20
    command("generate", tmp_path, "--count", 9, "--out", tmp_path / "g.png")
    assert Image.open(tmp_path / "g.png").size == (18, 15)
    for arguments, message in (
        (["generate", "mnist-best", "--out", tmp_path / "x.png"], "use thermojax predict"),
        (["predict", tmp_path, tmp_path / "bars.npz"], "use thermojax generate"),
        (["generate", tmp_path, "--label", "up", "--out", tmp_path / "x.png"], "choose from left"),
    ):
        error = command(*arguments, status=1)
        assert message in error
        assert error.count("\n") == 1


@pytest.mark.slow
def test_an_unfinished_format_2_run_goes_on_with_its_own_recipe(tmp_path, command):
    frozen = shutil.copytree(ROOT / "tests" / "frozen" / "run-2", tmp_path / "run")
    settings = json.loads((frozen / "unfinished" / "settings.json").read_text())
    with np.load(frozen / "unfinished" / "pathwise.npz") as checkpoint:
        losses = [float(row["loss"]) for row in json.loads(str(checkpoint["meta"]))["history"]]
    options = ["train", frozen.parent / "rings.csv", "--hidden", 4, "--out", frozen]
    shutil.copy(ROOT / "tests" / "frozen" / "run-1" / "rings.csv", tmp_path)
    assert "differs in" in command(*options, "--heat-budget", 200, status=1)
    command(*options, "--heat-budget", 300)
    history = json.loads((frozen / "metrics.json").read_text())["history"]
    assert [row["loss"] for row in history[: len(losses)]] == losses
    assert tj.load(frozen).training["recipe"] == settings["recipe"]
    assert tj.load(frozen).training["heat"] < 300


@pytest.mark.slow
def test_one_line_for_train_evaluate_and_stress_and_a_bill(table, tmp_path, command):
    (line := tmp_path / "ours.toml").write_text("bits = 4\nreadout_noise = 0.3\n")
    data = [table, "--label", "c", "--ignore", "kind"]
    options = ["--regression", "--hidden", 8, "--line", line, "--out", tmp_path, "--json"]
    assert command("train", *data, *options)["chips"]["worst"] > 0.6
    assert len(np.unique(tj.load(tmp_path).params.input_couplings)) <= 15
    scores = command("evaluate", tmp_path, *data, "--line", line, "--chips", 3, "--json")
    assert 0.6 < scores["chips"]["mean"] < scores["r2"][0]
    sweep = ["--only", "bias-offset=300", "--chips", 3, "--out", tmp_path / "stress"]
    printed = command("stress", tmp_path, *data, "--line", line, *sweep).splitlines()
    assert "R^2" in printed[0]
    assert float(printed[2].split()[3]) > 0.6 > float(printed[3].split()[2])
    bill = command("bill", tmp_path, *data, "--read-bits", 3, "--no-fan-out", "--json")
    assert (bill["reading"], bill["assumptions"]["fan_out"]) == (12 * 64, False)
    assert "leaves out" in command("bill", tmp_path, *data)
    assert "typical data" in command("bill", tmp_path, status=1)
    assert "--line" in command("evaluate", tmp_path, *data, "--chips", 3, status=1)


@pytest.mark.slow
def test_an_unfinished_run_of_a_computer_that_listens_resumes(tmp_path, command):
    frozen = shutil.copytree(ROOT / "tests" / "frozen" / "run-3", tmp_path / "run")
    with np.load(frozen / "unfinished" / "main.npz") as checkpoint:
        losses = [float(row["loss"]) for row in json.loads(str(checkpoint["meta"]))["history"]]
    command("train", frozen / "ramps.ts", "--hidden", 4, "--epochs", 100, "--out", frozen)
    history = json.loads((frozen / "metrics.json").read_text())["history"]
    assert [row["loss"] for row in history[: len(losses)]] == losses
    resumed, finished = tj.load(frozen), tj.load(frozen / "finished.npz")
    assert relative_error(resumed.params, finished.params) < 0.05
    assert relative_error(resumed.physics, finished.physics) < 0.05
