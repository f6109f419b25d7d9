"""Score every shipped computer on its full test set, and two of them on the same flawed chips."""

import jax
from common import Row, arguments, report

import thermojax as tj
from thermojax import hardware, recipes

KEY = jax.random.key(2025)  # not a key that any of them was trained with
SLOW = ("mnist-stream-frugal", "mnist-lattice")


def score(name: str, test: tj.data.Dataset, trajectories: int) -> Row:
    computer = tj.load(name)
    trajectories = 1 if name in SLOW else trajectories
    usual = tj.evaluate(KEY, computer, test, trajectories=trajectories)
    clock = tj.Clock(computer.clock.duration, 0.00025)
    finer = tj.evaluate(KEY, computer, test, trajectories=trajectories, clock=clock)
    return {
        "computer": name,
        "top-1, %": 100 * usual["single"]["top1"],
        "top-2, %": 100 * usual["single"]["top2"],
        "ten: top-1, %": 100 * usual["top1"] if trajectories > 1 else None,
        "heat, kT": usual["heat"]["mean"],
        "work, kT": usual["work"]["mean"],
        "dt/4: work, kT": finer["work"]["mean"],
        "dt/4: top-1, %": 100 * finer["single"]["top1"],
    }


def on_chips(name: str, test: tj.data.Dataset, chips: int) -> Row:
    flaws = hardware.Imperfections(coupling_scatter=0.2, bias_scatter=0.2)
    top1 = 100 * hardware.chip_scores(KEY, tj.load(name), test, flaws, chips)["top1"]
    return {
        "computer": name,
        "chips": chips,
        "mean, %": top1.mean(),
        "worst, %": top1.min(),
        "best, %": top1.max(),
    }


def main() -> None:
    args = arguments(__doc__)
    mnist = tj.data.load("mnist", "test")[: 20 if args.quick else None]
    names = ["mnist-best"] if args.quick else [*recipes.RECIPES, "mnist-stream", *SLOW]
    tables = {
        "test set": [
            score(name, tj.data.load("fashion-mnist", "test") if "fashion" in name else mnist, 10)
            for name in names
        ],
        "20% error on every coupling and bias": [
            on_chips(name, mnist, 20) for name in ("mnist-robust", "mnist-best")
        ],
    }
    report(args.out, "shipped", tables)


if __name__ == "__main__":
    main()
