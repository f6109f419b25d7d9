"""mnist-best on test digits in ngspice, with its thermal noise, beside our own simulation."""

import re
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from common import arguments, report
from tqdm.auto import tqdm

import thermojax as tj


def in_ngspice(computer: tj.Computer, digit: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        tj.hardware.export_spice(path := Path(folder, "digit.cir"), computer, digit)
        done = subprocess.run(["ngspice", "-b", path], capture_output=True, text=True, check=True)
    return np.array(re.findall(r"^out_\d+ = (\S+)$", done.stdout, re.MULTILINE), float)


def main() -> None:
    args, computer = arguments(__doc__), tj.load("mnist-best")
    digits = tj.data.load("mnist", "test")[: 2 if args.quick else 100]
    outputs = np.array([in_ngspice(computer, digit) for digit in tqdm(digits.inputs)])
    ours = computer.sample(jax.random.key(0), digits.inputs, 100)[0]
    misses = (outputs - ours.mean(axis=0)) / ours.std(axis=0)
    row = {
        "ngspice, %": 100 * float(np.mean(outputs.argmax(axis=-1) == digits.targets)),
        "ours, %": 100 * float(np.mean(ours.argmax(axis=-1) == digits.targets)),
        "ngspice's scatter about our mean, over ours": float(np.sqrt(np.mean(misses**2))),
    }
    report(args.out, "spice", {f"{len(digits)} digits": [row]})


if __name__ == "__main__":
    main()
