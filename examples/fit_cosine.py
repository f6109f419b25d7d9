"""Teach a computer cos(2πx), by both methods, and see that one with linear units cannot learn it.

With J4 = 0 the dynamics is linear, so the mean output is a straight line in x whatever the
couplings are. The best straight line through a whole period is flat.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import thermojax as tj
from thermojax import figures, recipes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/cosine"), metavar="DIR")
    out, (training, scoring) = parser.parse_args().out, jax.random.split(jax.random.key(0))
    x, between = np.linspace(0, 1, 256)[:, None], np.linspace(0.001, 0.999, 100)[:, None]
    data = tj.data.Dataset.from_arrays(x, np.cos(2 * np.pi * x), regression=True)
    wanted = np.cos(2 * np.pi * between)

    with figures.canvas(6.4, 3.2) as (figure, ax):
        ax.plot(between, wanted, color="black", lw=1, label=r"$\cos 2\pi x$")
        for method, j4 in (("pathwise", 1.0), ("action", 1.0), ("pathwise", 0.0)):
            start = recipes.untrained(data, hidden=16, physics=tj.Physics(j4=j4))
            recipe = recipes.default_recipe(data, method, hidden=16)
            computer = recipes.train(training, data, recipe, start=start, progress=True).computer
            answers = computer.predict(scoring, between, trajectories=200)
            error = np.sqrt(np.mean((answers - wanted) ** 2))
            print(f"{method}, J4 = {j4:g}: RMS error {error:.3f} from 200 trajectories")
            ax.plot(between, answers, ".", ms=4, label=f"{method}, $J_4$ = {j4:g}")
        ax.set(xlabel="input $x$", ylabel="mean answer")
        figure.legend(loc="outside right center")
    figures.save(out / "cosine.png", figure)


if __name__ == "__main__":
    main()
