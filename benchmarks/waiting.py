"""The wait on small tables, beside another checkout: `waiting.py penguins.csv CHECKOUT`.

The command trains from cold and then again, each time in a new process. The estimator fits iris
again and again in one process. "Again" is the best of the repeats. Accuracy is the mean over
seeds, on rows that were held out.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import Row, arguments, report

FITS = """
import json, time
from sklearn.datasets import load_iris
from sklearn.model_selection import train_test_split
from thermojax.sklearn import ThermodynamicClassifier
times, scores = [], []
for seed in range({seeds}):
    x, held, y, truth = train_test_split(*load_iris(return_X_y=True), random_state=seed)
    start = time.perf_counter()
    model = ThermodynamicClassifier(random_state=seed).fit(x, y)
    times.append(time.perf_counter() - start)
    scores.append(model.score(held, truth))
print(json.dumps([times, scores]))
"""


def measure(checkout: Path, table: Path, seeds: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"PYTHONPATH": str(checkout), "THERMOJAX_CACHE": folder}
        env.pop("JAX_COMPILATION_CACHE_DIR", None)

        def python(*words: object) -> tuple[float, object]:
            start, command = time.perf_counter(), [sys.executable, *map(str, words)]
            done = subprocess.run(command, env=env, cwd=folder, capture_output=True, check=True)
            return time.perf_counter() - start, json.loads(done.stdout)

        train = "-m", "thermojax", "train", table, "--out", "run", "--overwrite", "--json", "--seed"
        runs = [python(*train, seed) for seed in (0, *range(seeds))]
        fits = python("-c", FITS.format(seeds=2 * seeds))[1]
    command = [each for each, _ in runs], [result["top1"] for _, result in runs[1:]]
    return [
        {
            "task": task,
            "cold, s": times[0],
            "again, s": min(times[1:]),
            "top-1": float(np.mean(scores)),
        }
        for task, (times, scores) in (("the command", command), ("the estimator", fits))
    ]


def main() -> None:
    args = arguments(__doc__, "a table, and the folder of another checkout")
    table, other = (Path(each).resolve() for each in args.only)
    ours, theirs = (
        measure(checkout, table, 1 if args.quick else 3)
        for checkout in (Path(__file__).resolve().parent.parent, other)
    )
    shares = [
        {"task": a["task"]}
        | {when: a[f"{when}, s"] / b[f"{when}, s"] for when in ("cold", "again")}
        for a, b in zip(ours, theirs, strict=True)
    ]
    report(args.out, "waiting", {"this": ours, "the other": theirs, "share of its time": shares})


if __name__ == "__main__":
    main()
