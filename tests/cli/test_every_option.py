"""Every flag of every command changes what is done, or is named in an error or a warning."""

import argparse
import contextlib
import importlib
import json
import re
import time
from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import random_params, write_table
from PIL import Image

import thermojax as tj
from thermojax import recipes
from thermojax.cli import main
from thermojax.plumbing import progress

RNG = np.random.default_rng(0)
# A value that is no default. The same flags in two commands may share one.
VALUES = {
    **dict.fromkeys(
        ["regression", "stream", "shape-fade", "generate", "grey", "noiseless", "probabilities"], ""
    ),
    **dict.fromkeys(["no-header", "transpose", "no-fan-out"], ""),
    **dict.fromkeys(
        [
            "hidden",
            "bonds",
            "resonators",
            "bits",
            "size",
            "chips",
            "rows",
            "row",
            "count",
            "read-bits",
        ],
        "3",
    ),
    **dict.fromkeys(
        ["wiring-epochs", "epochs", "trajectories", "warm-up", "kelvin", "input-kT", "j2", "j4"],
        "7",
    ),
    **dict.fromkeys(
        ["validation", "learning-rate", "scatter", "j3", "kT", "mobility", "mass", "threshold"],
        "0.3",
    ),
    **{"duration": "0.4", "period": "0.4", "dt": "0.00025", "heat-budget": "77", "rate": "50"},
    **{"reset": "uncoupled", "method": "action", "recipe": "mnist-best", "line": "reference"},
    **{"topology": "layered:5,4", "split": "validation", "folder": ".", "framing": "digit"},
    **{"label": "a", "ignore": "a", "keep": "id", "encoding": "cp1251", "decimal": ","},
    **{"signal": "", "only": "bits=3", "reset-precision": "0.5", "read-joules": "1e-15"},
    **{"time-constant": "ns"},
}
ALREADY_SO = {
    "pictures.npz --recipe mnist-stream": "stream",
    "pictures.npz --generate": "grey",
    "signals.npz": "signal",
}
# They say where to write, and have tests of their own.
PLACES = {"out", "overwrite", "help"}


def flags(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"thermojax.cli.{command}").add_arguments(parser)
    names = set(re.findall(r"^  --([\w-]+)", parser.format_help(), re.MULTILINE)) - PLACES
    return sorted(
        {"header": "no-header", "fan-out": "no-fan-out"}.get(name, name) for name in names
    )


def is_named(flag, messages):
    word = flag.removeprefix("no-").replace("-", "[-_ ]")
    return bool(re.search(rf"thermojax: (error|warning): .*{word}", messages, re.IGNORECASE))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, labels = tmp_path_factory.mktemp("options"), np.arange(40) % 2
    rows = [[i + 1, *RNG.normal(size=3).round(3), "éß"[k]] for i, k in enumerate(labels)]
    write_table(folder / "table.csv", [["id", *"abc", "kind"], *rows])
    np.savez(folder / "signals.npz", x=RNG.normal(size=(40, 12, 1)), y=labels)
    np.savez(folder / "pictures.npz", x=RNG.integers(0, 256, (40, 6, 5), np.uint8), y=labels)
    blank = recipes.untrained(tj.data.load(folder / "table.csv"), 2, clock=tj.Clock(0.02))
    tj.save(folder / "computer.npz", replace(blank, params=random_params()))
    stage = tj.Stage(random_params(2), clock=tj.Clock(0.02))
    generator = tj.Generator((stage,), tj.data.Preprocessing(100.0, 300.0), (2, 2), ("a", "b"))
    tj.save(folder / "generator.npz", generator)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "usual",
    [
        "table.csv",
        "table.csv --method action",
        "table.csv --start computer.npz",
        "pictures.npz --recipe mnist-stream",
        "pictures.npz --generate",
        "signals.npz",
    ],
)
def test_train(usual, files, tmp_path, capsys, monkeypatch):
    def stop(key, rows, recipe, start, **_):
        models = getattr(start, "stages", None) or [start]
        parts = [(jax.tree.map(np.shape, m.params), m.physics, m.clock) for m in models]
        print(rows.inputs.tolist(), rows.targets, rows.schema, recipe, start, parts)
        print(getattr(start, "start", None), sum(np.sum(a) for a in jax.tree.leaves(start.params)))
        raise KeyboardInterrupt

    def outcome(*options):
        with contextlib.suppress(SystemExit):
            main(["train", *usual.split(), "--out", str(tmp_path), "--overwrite", *options])
        return capsys.readouterr()

    monkeypatch.setattr(recipes, "train", stop)
    monkeypatch.chdir(files)
    plain, values, dropped = outcome().out, VALUES | {"start": "computer.npz"}, []
    assert plain
    for flag in flags("train"):
        if f"--{flag}" in usual or ALREADY_SO.get(usual) == flag:
            continue
        out, err = outcome(f"--{flag}", *values[flag].split())
        if out == plain and not is_named(flag, err):
            dropped.append(flag)
    assert not dropped


@pytest.mark.slow
@pytest.mark.parametrize(
    "usual",
    [
        "evaluate computer.npz table.csv",
        "predict computer.npz table.csv",
        "stress computer.npz table.csv --only readout_noise=1 --chips 1 --out {}/stress",
        "bill computer.npz table.csv",
        "bill generator.npz",
        "export computer.npz --overwrite --out {}/parts.csv",
        "export computer.npz --overwrite --out {}/chip.cir --input table.csv",
        "generate generator.npz --overwrite --out {}/drawn.png",
    ],
)
def test_the_other_commands(usual, files, tmp_path, capsys, monkeypatch):
    def outcome(*options):
        with contextlib.suppress(SystemExit):
            main([*usual.format(tmp_path).split(), "--json", *options])
        out, err = capsys.readouterr()
        return (out, [path.read_bytes() for path in tmp_path.glob("*.*")]), err

    def load(source, **options):
        read.append(options)
        return real_load(source, **{name: options[name] for name in ("like",)})

    read, real_load = [], tj.data.load
    monkeypatch.setattr(tj.data, "load", load)  # `test_train` tries what its options do
    monkeypatch.chdir(files)
    values = VALUES | {"start": "uncoupled", "data": "table.csv", "input": "table.csv"}
    plain, dropped = (outcome()[0], read[-1:]), []
    assert plain[0][0]
    for flag in flags(usual.split()[0]):
        if f"--{flag} " in usual and flag != "only":
            continue
        read.clear()
        result, err = outcome(f"--{flag}", *values[flag].split())
        if (result, read[-1:]) == plain and not is_named(flag, err):
            dropped.append(flag)
    assert not dropped


def test_stress_keeps_each_level_of_an_imperfection_that_is_named_twice(files, tmp_path, command):
    levels = "--only", "readout_noise=1", "--only", "readout-noise=3,1", "--chips", 1, "--json"
    report = command(
        "stress", files / "computer.npz", files / "table.csv", *levels, "--out", tmp_path
    )
    assert [row["level"] for row in report["results"]] == [1, 3]


def test_predict_shows_progress_through_a_folder_once_it_is_slow(tmp_path, capsys, monkeypatch):
    for i in range(3):
        Image.fromarray(np.eye(28, dtype=np.uint8) * 255).save(tmp_path / f"{i}.png")
    for patience, shown in ((1e9, False), (0, True)):
        monkeypatch.setattr(progress, "PATIENCE", patience)
        assert main(["predict", "mnist-best", str(tmp_path), "--json"]) == 0
        out, err = capsys.readouterr()
        assert len(json.loads(out)["predictions"]) == 3
        assert bool(re.search(r"reading.* 3/3.*trajectories.* 10/10", err, re.DOTALL)) == shown
    tj.load("mnist-best").predict(
        jax.random.key(0), np.ones((3, 784)) * 9 * np.arange(784) % 255, 10
    )
    assert not capsys.readouterr().err


def test_one_long_call_gets_a_running_clock(capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE_OF_A_LOG", 0.01)
    with progress.shown(), progress.waiting("thinking"):
        errors = (time.sleep(0.01) or capsys.readouterr().err for _ in range(3000))
        assert any("thinking: 00:" in text for text in errors)
