"""The examples and the manual's snippets, run as a user would run them."""

import ast
import contextlib
import io
import json
import re
import runpy
import sys

import numpy as np
import pytest
from helpers import ROOT, slow_except

import thermojax as tj

SNIPPET = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if SNIPPET.search(p.read_text("utf-8"))
]


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_the_papers_example(example, mnist, tmp_path):
    assert "the paper" in example("mnist_clocked.py", "--quick", "--out", "out")
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert metrics["teacher_top1"] > metrics["top1"] > 0.88
    assert metrics["advantage"] > 1e7
    assert len(list(tmp_path.glob("out/fig*.png"))) == 8
    assert tj.load(tmp_path / "out").training["rows"] == 20_000


@pytest.mark.slow
def test_only_nonlinear_units_fit_a_cosine(example):
    pathwise, action, linear = map(float, re.findall(r"error ([\d.]+)", example("fit_cosine.py")))
    assert pathwise < 0.1
    assert action < 0.3
    assert linear > 0.68  # no line does better than 1/√2


@pytest.mark.slow
def test_matrix_inversion(example):
    assert float(example("invert_matrix.py").split()[-1]) < 0.015  # five standard errors


@pytest.mark.slow
def test_bistable_units_complete_pictures(example, tmp_path):
    drawn, _, completed = re.findall(r"([\d.]+)%", example("complete_pictures.py", "--quick"))
    assert min(float(drawn), float(completed)) > 60  # by chance, under 1
    assert (tmp_path / "runs" / "pictures" / "complete_pictures.png").exists()


@pytest.mark.slow
def test_slower_annealing_finds_the_maximum_cut_more_often(example, tmp_path):
    lines = example("max_cut.py", "--quick").splitlines()[2:4]
    (_, hasty, _), (_, slow, _) = ([*map(float, re.findall(r"[\d.]+", line))] for line in lines)
    assert slow > hasty + 3 * np.sqrt((slow + hasty) * 100 / 400)  # standard errors, in per cent
    assert (tmp_path / "runs" / "cut" / "max_cut.png").exists()


@pytest.mark.slow
def test_the_way_to_hardware(example, mnist, tmp_path):
    printed = example("to_hardware.py", "--quick")
    designed, delivered, repaired = map(float, re.findall(r"([\d.]+)%", printed))
    assert repaired + 2 > designed > delivered + 7  # the standard error is under 1
    assert 30_000 < int(re.search(r"for ([\d,]+) traj", printed)[1].replace(",", "")) <= 30_720
    assert (tmp_path / "runs" / "hardware" / "chip.csv").stat().st_size > 1e6


@pytest.mark.slow
def test_erasing_a_bit_costs_less_when_slower_and_more_than_landauers_bound(example):
    lines = example("erase_bit.py", "--quick").splitlines()[1:]
    fast, slow = ([*map(float, re.findall(r"[\d.]+", line))] for line in lines)
    for _, work, error, wrong, bound in (fast, slow):
        assert work > bound + 4.5 * error
        assert wrong < 10
    assert slow[1] < 0.7 * fast[1]


@pytest.mark.slow
def test_a_trained_heat_engine_trades_power_for_efficiency(example, tmp_path):
    lines = example("heat_engine.py", "--quick").splitlines()[1:]
    fast, slow = (
        np.array(re.findall(r"-?[\d.]+", line), float)[1:].reshape(2, 2) for line in lines
    )
    gains = (fast - slow)[:, 0] / np.hypot(fast, slow)[:, 1]  # in power and in efficiency
    assert gains[0] > 4.5 > -4.5 > gains[1]
    assert 0 < slow[1, 0] < 1 - 1 / 4  # Carnot's limit
    assert (tmp_path / "runs" / "engine" / "heat_engine.png").exists()


@pytest.mark.slow
def test_a_squid_escapes_at_langers_rate(example, tmp_path):
    for line in example("squid_escape.py", "--quick").splitlines()[1:]:
        _, barrier, rate, error, langers = map(float, re.findall(r"[\d.]+", line))
        leeway = 4.5 * error + langers / (2 * barrier)  # the formula's own error is of order 1/ΔV
        assert abs(rate - langers) < leeway < abs(rate - 2 * langers)
    assert (tmp_path / "runs" / "squid" / "squid_escape.png").exists()


@pytest.mark.slow
def test_a_demon_draws_power_from_one_bath_and_does_no_work(example, tmp_path):
    *lines, last = example("information_engine.py", "--quick").splitlines()[1:]
    rare, often = ([*map(float, re.findall(r"-?[\d.]+", line))][1:] for line in lines)
    assert 0 < rare[0] < often[0] - 4.5 * often[1]
    assert 0.85 < often[0] / float(last.split()[-1]) < 1
    assert abs(rare[2]) + abs(often[2]) < 1e-3
    assert (tmp_path / "runs" / "demon" / "information_engine.png").exists()


@pytest.mark.slow
def test_noise_turns_into_digits(example, mnist):
    out = example("generate_digits.py", "--quick")
    assert float(re.search(r"digit: ([\d.]+)", out)[1]) > 0.78  # the mean of the three has 0.7
    assert min(json.loads(re.search(r"and 2: (.+)", out)[1])) >= 5


@pytest.mark.slow
def test_a_computer_behind_a_convolution(example, mnist):
    assert float(re.search(r"([\d.]+)%", example("flax_layer.py", "--quick"))[1]) > 88


@pytest.mark.slow
def test_kuramoto_oscillators_read_digits(example, mnist, tmp_path):
    coarse, fine = map(float, re.findall(r"([\d.]+)%", example("kuramoto.py", "--quick")))
    assert min(coarse, fine) > 75  # by chance, 10. The standard error is under 2
    assert (tmp_path / "runs" / "kuramoto" / "kuramoto.png").exists()


def run_snippets(code):
    """Run each statement, and hold what a `print` prints to the comment after it."""
    scope, lines = {"__name__": "__main__"}, code.splitlines()
    for statement in ast.parse(code).body:
        with contextlib.redirect_stdout(io.StringIO()) as out:
            exec(compile(ast.Module([statement], []), "snippet", "exec"), scope)
        if promise := re.fullmatch(r"print\(.*\)  # (.+)", lines[statement.lineno - 1]):
            assert out.getvalue().strip() == promise[1], promise[0]


def test_a_broken_promise_is_caught():
    with pytest.raises(AssertionError, match="1 > 2"):
        run_snippets("print(2 > 1)  # True\nprint(1 > 2)  # True")


@pytest.mark.parametrize("page", slow_except(PAGES, ROOT / "README.md"), ids=lambda page: page.name)
def test_snippets_run_and_print_what_they_say(page, mnist, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_snippets("\n".join(SNIPPET.findall(page.read_text("utf-8"))))
