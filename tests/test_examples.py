"""The examples and the manual's snippets, run as a user would run them."""

import json
import re
import runpy
import sys

import pytest
from helpers import ROOT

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


def test_only_nonlinear_units_fit_a_cosine(example):
    pathwise, action, linear = map(float, re.findall(r"error ([\d.]+)", example("fit_cosine.py")))
    assert pathwise < 0.1
    assert action < 0.3
    assert linear > 0.68  # no line does better than 1/√2


def test_matrix_inversion(example):
    assert float(example("invert_matrix.py").split()[-1]) < 0.015  # five standard errors


def test_the_way_to_hardware(example, mnist, tmp_path):
    assert "for 16,384 trajectories" in example("to_hardware.py", "--quick")
    assert (tmp_path / "runs" / "hardware" / "chip.csv").stat().st_size > 1e6


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_print_what_they_say(page, mnist, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(SNIPPET.findall(page.read_text("utf-8")))
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    for promise in re.findall(r"^print\(.*\)  # (.+)$", code, re.M):
        assert promise.removesuffix("...") in printed
