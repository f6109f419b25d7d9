"""Netlists, run by the real ngspice."""

import re
import subprocess
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, dense, normal, program, random_params, sparse_params

import thermojax as tj
from thermojax import hardware
from thermojax.cli import main


def outputs(path):
    done = subprocess.run(
        [program("ngspice"), "-b", path],
        capture_output=True,
        text=True,
        check=True,
        cwd=path.parent,
    )
    return np.array(re.findall(r"^out_\d+ = (\S+)$", done.stdout, re.M), float)


def cold(computer):
    return replace(computer, physics=replace(computer.physics, kT=0.0, injected_kT=None))


@pytest.mark.slow
def test_mnist_best_without_noise(mnist, tmp_path):
    path, computer = tmp_path / "best.cir", cold(tj.load("mnist-best"))
    assert (
        main(
            [
                "export",
                "mnist-best",
                "--out",
                str(path),
                "--input",
                "mnist",
                "--row",
                "3",
                "--noiseless",
            ]
        )
        == 0
    )
    np.testing.assert_allclose(outputs(path), computer.sample(KEY, mnist.inputs[2])[0][0], atol=0.1)


MIXED = tj.Physics(j2=[1, -1, 2, 0.5], j3=0.4, kT=0.5, mobility=[1, 2, 0.5, 3])
KINDS = {
    "mixed units": tj.Computer(random_params(), 4, MIXED),
    "inertia": tj.Computer(random_params(), 4, replace(MIXED, mass=[0.02, 0.05, 0.1, 0.01])),
    "mixed inertia": tj.Computer(random_params(), 4, replace(MIXED, mass=[0.02, 0, 0.1, 0])),
    "bonds": tj.Computer(sparse_params(), 4),
    "sped up": tj.Computer(random_params(), 4).sped_up(5),
    "stream": tj.Computer(random_params(), 4, tj.Physics(j2=30.0), fade=((0, 0), (0.8, 1), (1, 1))),
}


@pytest.mark.parametrize("computer", KINDS.values(), ids=KINDS)
def test_each_kind_of_computer_without_noise(computer, tmp_path):
    rows = 10 * np.asarray(normal(3 if computer.fade else 1, 3))
    hardware.export_spice(tmp_path / "c.cir", computer, rows, hardware.Units(77, 1e-9), noise=False)
    fine = tj.Clock(computer.clock.duration, computer.clock.dt / 10)
    ours = cold(computer).sample(KEY, rows, clock=fine)[0].ravel()
    np.testing.assert_allclose(outputs(tmp_path / "c.cir"), ours, atol=0.003)
    assert np.abs(ours).max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("mass", [None, 0.05])
def test_a_noisy_unit_has_boltzmanns_variance(tmp_path, mass):
    """ngspice's noise cannot be seeded. This fails by chance about once in 70,000 runs."""
    physics = tj.Physics(j2=2.0, j4=0.0, kT=0.5, mobility=np.resize([1.0, 2.0], 600), mass=mass)
    computer = tj.Computer(tj.Params.zeros(1, 600), 600, physics, tj.Clock(1.0, 0.002))
    hardware.export_spice(tmp_path / "c.cir", computer, [0.0])
    squares = outputs(tmp_path / "c.cir") ** 2
    assert len(squares) == 600
    assert abs(squares.mean() / (0.5 / 4) - 1) < 4.5 * (2 / 600) ** 0.5
    assert not agrees(squares, 1 / 4)


def test_names_stay_text(tmp_path):
    evil = (
        "a\n.control\nshell touch made\n.endc\n*# shell touch made",
        "b\r.end ; $x `touch made` \\\\",
    )
    plain = tj.Computer(random_params(), 2)
    named = replace(plain, schema=tj.data.Schema(3, evil, input_names=(*evil, "{c}\u2028")))
    for name, computer in (("plain.cir", plain), ("named.cir", named)):
        hardware.export_spice(tmp_path / name, computer, np.ones(3), noise=False)
    np.testing.assert_array_equal(outputs(tmp_path / "named.cir"), outputs(tmp_path / "plain.cir"))
    assert all(
        line.startswith("* ")
        for line in (tmp_path / "named.cir").read_text().splitlines()
        if "made" in line
    )
    assert not (tmp_path / "made").exists()


def test_what_a_netlist_cannot_hold_is_refused(tmp_path):
    with pytest.raises(ValueError, match="custom potential"):
        hardware.export_spice(
            tmp_path / "c.cir",
            tj.Computer(random_params(), 2, tj.Physics(potential=jnp.cosh)),
            np.ones(3),
        )
    with pytest.raises(ValueError, match="one input"):
        hardware.export_spice(tmp_path / "c.cir", tj.Computer(random_params(), 2), np.ones((2, 3)))
    assert not list(tmp_path.iterdir())


def test_bonds_export_and_cost_what_the_matrix_does(tmp_path):
    computers = [tj.Computer(params, 2) for params in (sparse_params(), dense(sparse_params()))]
    lists = []
    for computer in computers:
        hardware.export_csv(tmp_path / "parts.csv", computer)
        rows = [line.split(",") for line in (tmp_path / "parts.csv").read_text().splitlines()]
        lists.append(sorted((row[0], *sorted(row[1:3]), row[3]) for row in rows))
    assert lists[0] == lists[1]
    sparse, full = (hardware.energy_budget(each, np.ones(3), 1.0, 10) for each in computers)
    assert sparse == pytest.approx(full)


@pytest.mark.slow
def test_each_unit_is_as_noisy_as_its_own_bath(tmp_path):
    """ngspice's noise cannot be seeded. This fails by chance about once in 10,000 runs."""
    kT, mass = np.resize([0.5, 4.0], 1200), np.resize([0.05, 0.05, 0, 0], 1200)
    physics = tj.Physics(j2=2.0, j4=0.0, kT=kT, mass=mass)
    computer = tj.Computer(tj.Params.zeros(1, 1200), 1200, physics, tj.Clock(1.0, 0.002))
    hardware.export_spice(tmp_path / "c.cir", computer, [0.0])
    squares = outputs(tmp_path / "c.cir").reshape(-1, 4) ** 2
    assert np.all(np.abs(squares.mean(axis=0) / (kT[:4] / 4) - 1) < 4.5 * (2 / 300) ** 0.5)
    assert not agrees(squares, kT.mean() / 4)
