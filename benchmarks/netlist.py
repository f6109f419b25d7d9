"""What the exported netlist's active sources would cost, if each were one ideal transistor.

A transistor of transconductance g needs a standing current of at least g·kT/q. That current is
drawn from the supply for as long as an answer takes, and its shot noise warms the unit that it
feeds. The sources that make the units nonlinear are left out, so both figures are too kind.
"""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from common import Row, arguments, report

import thermojax as tj
from thermojax.data import Dataset
from thermojax.hardware.spice import FARADS

KEY = jax.random.key(2025)
UNITS = tj.hardware.Units()
SUPPLY_VOLTS = 0.5
ELECTRON_CHARGE = 1.602176634e-19  # coulombs
FINER = 4  # hot units climb further up their walls, and so need a shorter step


def transconductors(computer: tj.Computer, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit that each one feeds, and the size of its transconductance."""
    with tempfile.TemporaryDirectory() as folder:
        tj.hardware.export_spice(path := Path(folder, "chip.cir"), computer, raw, UNITS)
        netlist = path.read_text()
    units, siemens = np.array(re.findall(r"^G\S+ x(\d+) 0 \S+ 0 (\S+)$", netlist, re.M), float).T
    return units.astype(int), np.abs(siemens)


def cost(name: str, test: Dataset) -> Row:
    computer = tj.load(name)
    units, siemens = transconductors(computer, test.inputs[0])
    amperes = siemens.sum() * UNITS.joules_per_kT / ELECTRON_CHARGE
    standing = amperes * SUPPLY_VOLTS * UNITS.latency(computer) / UNITS.joules_per_kT

    # Shot noise has the two-sided density q·I = g·kT, where the unit's resistor has 2·kT/R.
    ohms = UNITS.time_constant / FARADS
    warming = np.bincount(units, siemens * ohms / 2, len(computer.params.biases))
    physics = replace(computer.physics, injected_kT=warming)
    clock = tj.Clock(computer.clock.duration, computer.clock.dt / FINER)
    noisy = replace(computer, physics=physics, clock=clock)
    return {
        "computer": name,
        "transconductors": len(siemens),
        "siemens": float(siemens.sum()),
        "standing energy, kT": f"{standing:.2g}",
        "times the bill": f"{standing / tj.hardware.bill(KEY, computer, test).total:.2g}",
        "mean noise temperature, times the bath's": float(1 + warming.mean()),
        "top-1 with shot noise, %": 100 * tj.evaluate(KEY, noisy, test)["top1"],
    }


def main() -> None:
    args = arguments(__doc__)
    test = tj.data.load("mnist", "test")[: 8 if args.quick else 1000]
    rows = [cost(name, test) for name in ("mnist-chip", "mnist-best")]
    report(args.out, "netlist", {"active sources": rows})


if __name__ == "__main__":
    main()
