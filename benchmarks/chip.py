"""mnist-chip against all that it promises, on the shuffled test set."""

import re
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from common import Row, arguments, report

import thermojax as tj
from thermojax.data import Dataset

KEY = jax.random.key(2025)  # neither it nor its chips were seen in training


def scored(chip: tj.Computer, test: Dataset, **options: object) -> Row:
    result = tj.evaluate(KEY, chip, test, **options)
    return {"top-1, %": 100 * result["top1"], "work on the units, kT": result["work"]["mean"]}


def on_chips(chip: tj.Computer, test: Dataset) -> Row:
    scores = tj.hardware.chip_scores(KEY, chip, test, tj.hardware.load_line("reference"), 20)
    top1, work = 100 * scores["top1"], scores["heat"]
    row = {"mean, %": top1.mean(), "worst, %": top1.min(), "best, %": top1.max()}
    return row | {"mean work, kT": work.mean(), "most work, kT": work.max()}


def in_ngspice(chip: tj.Computer, test: Dataset) -> Row:
    """With a longer step, since ngspice takes a tenth of a second for each."""
    digits, coarse = test[:3], replace(chip, clock=tj.Clock(chip.clock.duration, 0.004))
    with tempfile.TemporaryDirectory() as folder:
        tj.hardware.export_spice(path := Path(folder, "chip.cir"), coarse, digits.inputs)
        done = subprocess.run(["ngspice", "-b", path], capture_output=True, text=True, check=True)
    outputs = np.array(re.findall(r"^out_\d+ = (\S+)$", done.stdout, re.M), float).reshape(3, -1)
    ours = chip.sample(KEY, digits.inputs, 30, warm_up=1)[0]
    misses = (outputs - ours.mean(axis=0)) / ours.std(axis=0)
    return {
        "right, of 3": int(np.sum(outputs.argmax(axis=1) == digits.targets)),
        "its scatter about our mean, over ours": float(np.sqrt(np.mean(misses**2))),
    }


CHECKS = {
    "perfect": scored,
    "chips": on_chips,
    "finer": lambda chip, test: scored(chip, test, clock=tj.Clock(chip.clock.duration, 0.00025)),
    "unbroken": lambda chip, test: scored(chip, test, lanes=1),
    "ngspice": in_ngspice,
}


def main() -> None:
    args = arguments(__doc__, f"some of: {', '.join(CHECKS)}")
    chip, test = tj.load("mnist-chip"), tj.data.load("mnist", "test")[: 8 if args.quick else None]
    report(args.out, "chip", {name: [CHECKS[name](chip, test)] for name in args.only or CHECKS})


if __name__ == "__main__":
    main()
