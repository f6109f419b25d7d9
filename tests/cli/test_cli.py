import csv
import json
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import NAMES, ROOT, flat, write_table
from PIL import Image

import thermojax as tj


def test_train_writes_a_good_computer_and_evaluate_scores_it(run, table, command):
    assert {"computer.npz", "metrics.json", "learning.png", "confusion.png"} <= {
        p.name for p in run.iterdir()
    }
    metrics = json.loads((run / "metrics.json").read_text())
    assert (metrics["scored_on"], metrics["rows"]) == ("validation", 30)
    assert metrics["top1"] >= 0.9
    assert 0.94 < command("evaluate", run / "computer.npz", table, "--json")["top1"] <= 1
    assert "95% interval" in command("evaluate", run, table)


def test_predict_matches_columns_by_name_and_keeps_class_names_as_text(
    run, iris, tmp_path, command
):
    path = write_table(tmp_path / "new.csv", [list("dcba"), *iris.inputs[::50, ::-1]])
    assert command("predict", run, path, "--json")["predictions"] == NAMES
    rows = list(csv.reader(command("predict", run, path).splitlines()))
    assert rows == [["row", "prediction"], ["1", "'=SUM(A1)"], ["2", NAMES[1]], ["3", NAMES[2]]]


def test_predict_reads_a_folder_of_pictures(mnist, tmp_path, command):
    for i, pixels in enumerate(mnist.inputs[:3]):
        Image.fromarray(255 - pixels.reshape(28, 28)).resize((200, 200)).save(tmp_path / f"{i}.jpg")
    rows = list(csv.DictReader(command("predict", "mnist-best", tmp_path).splitlines()))
    assert [(row["source"][-5:], row["prediction"]) for row in rows] == [
        ("0.jpg", "7"),
        ("1.jpg", "2"),
        ("2.jpg", "1"),
    ]


@pytest.mark.slow
def test_regression(table, tmp_path, command):
    options = ["--label", "c", "--ignore", "kind", "--regression", "--hidden", 8]
    assert command("train", table, "--out", tmp_path, *options, "--json")["r2"][0] > 0.8
    assert np.mean(command("predict", tmp_path, table, "--json")["predictions"]) == pytest.approx(
        3.76, abs=0.15
    )
    assert (tmp_path / "parity.png").exists()


def test_stress_and_export(run, table, tmp_path, command):
    sweep = ["--only", "readout-noise=0,50", "--chips", 3, "--threshold", 0.9]
    assert "readout_noise" in command("stress", run, table, *sweep, "--out", tmp_path)
    report = json.loads((tmp_path / "stress.json").read_text())
    assert [row["yield"] for row in report["results"]] == [1, 0]
    assert (tmp_path / "stress.png").exists()

    result = command(
        "export", run, "--out", tmp_path / "parts.csv", "--time-constant", "ns", "--json"
    )
    assert result["latency_s"] == pytest.approx(2e-10, rel=1e-9, abs=0)
    assert result["heat_J"] == pytest.approx(result["heat_kT"] * 4.14e-21, rel=1e-3, abs=0)
    command("export", "mnist-paper", "--out", tmp_path / "parameters.dat")
    command("export", tmp_path / "parameters.dat", "--out", tmp_path / "back.npz")
    np.testing.assert_array_equal(
        tj.load(tmp_path / "back.npz").params[1], tj.load("mnist-paper").params[1]
    )


@pytest.mark.slow
def test_errors_are_one_line_and_lose_nothing(run, table, tmp_path, command):
    before, out = (run / "computer.npz").read_bytes(), ["--out", tmp_path / "out"]
    for arguments, status, message in [
        (["train", table, "--out", run], 1, "finished run"),
        (["export", "mnist-best", "--out", run / "computer.npz"], 1, "--overwrite"),
        (["train", tmp_path / "nothing.csv", *out], 1, "neither a file"),
        (["train", table, "--label", "e", *out], 1, "no column 'e'"),
        (["train", table, "--method", "action", "--bits", 4, *out], 1, "need the pathwise"),
        (["train", table, "--recipe", "best", *out], 1, "mnist-best"),
        (["train", table], 2, "--out"),
        (["evaluate", "mnist-best", table], 1, "784 inputs"),
        (["evaluate", table, table], 1, "not an .npz"),
        (["evaluate", run, table, "--dt", 0.03], 1, "not a multiple"),
        (["predict", run, table, "--dt", 0.05], 1, "use dt ="),
        (["stress", run, table, "--only", "rust", *out], 1, "unknown imperfection"),
    ]:
        error = command(*arguments, status=status)
        assert error.startswith("thermojax: error: ")
        assert message in error
        assert error.count("\n") == 1
    assert (run / "computer.npz").read_bytes() == before


@pytest.mark.slow
def test_a_diverging_run_keeps_its_last_good_state(table, tmp_path, command):
    options = ["--method", "action", "--learning-rate", 1, "--hidden", 4, "--out", tmp_path]
    assert "lower the learning rate" in command("train", table, *options, status=1)
    assert tj.load(tmp_path / "last-good.npz").outputs == 3
    assert not (tmp_path / "computer.npz").exists()


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(run, table, tmp_path):
    program = (  # a background job inherits an ignored SIGINT
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('thermojax', run_name='__main__')"
    )
    command = [sys.executable, "-c", program, "train", table, "--out", tmp_path]
    checkpoint = tmp_path / "unfinished" / "pathwise.npz"

    def step():
        return json.loads(np.load(checkpoint)["meta"].item())["step"] if checkpoint.exists() else 0

    for blow, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        before = step()
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            while step() <= before and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(blow)
        assert process.returncode == status
        assert not (tmp_path / "computer.npz").exists()
    reached = step()
    progress = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    counts = [int(count) for count in re.findall(r"pathwise:.*? (\d+)/", progress)]
    assert counts[0] == reached > 0
    np.testing.assert_array_equal(flat(tj.load(tmp_path).params), flat(tj.load(run).params))
    assert (tmp_path / "metrics.json").read_text() == (run / "metrics.json").read_text()


def test_the_command_and_the_citation_give_the_packages_version(command):
    assert command("--version") == f"thermojax {tj.__version__}\n"
    assert f"\nversion: {tj.__version__}\n" in (ROOT / "CITATION.cff").read_text()
