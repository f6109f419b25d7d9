"""MNIST accuracy against heat: a sweep of heat budgets, the shipped computers and the paper.

Heat is what one answer dissipates while the computer runs, so ten trajectories cost ten times one.
It leaves out resetting the units, presenting the inputs and reading the outputs.
"""

from dataclasses import replace

import jax
from common import Row, arguments, report
from matplotlib.figure import Figure

import thermojax as tj
from thermojax import figures, recipes

KEY = jax.random.key(0)
PAPER = [(1e4, 91.7), (1e5, 92.0)]  # its heat is given only as an order of magnitude


def score(name: str, computer: tj.Computer, test: tj.data.Dataset) -> Row:
    result = tj.evaluate(jax.random.key(2025), computer, test, trajectories=10)
    return {
        "computer": name,
        "heat, kT": result["heat"]["mean"],
        "top-1, %": 100 * result["single"]["top1"],
        "ten: heat, kT": result["heat"]["per_answer"],
        "ten: top-1, %": 100 * result["top1"],
    }


def digital(train: tj.data.Dataset, test: tj.data.Dataset, epochs: float) -> Row:
    """A ReLU network with the computer's 64 + 10 units and mnist-best's augmentation."""
    best, blank = recipes.RECIPES["mnist-best"], recipes.untrained(train)
    recipe = replace(best.teacher, hidden=(64,), epochs=epochs, augment=best.augment)
    network = recipes.train_teacher(KEY, blank, train, recipe, progress=True)
    right = network(blank.inputs(test.inputs)).argmax(axis=1) == test.targets
    cost = tj.hardware.energy_budget(blank, test.inputs, 0.0, network.multiply_accumulates).digital
    return {"network": "784-64-10", "top-1, %": 100 * float(right.mean()), "kT at 1 pJ a MAC": cost}


def plot(sweep: list[Row], shipped: list[Row], network: Row) -> Figure:
    with figures.canvas(6.6, 4.2) as (figure, ax):
        for prefix, style, label in (
            ("", "o-", "one trajectory"),
            ("ten: ", "o:", "ten trajectories"),
        ):
            points = [(row[f"{prefix}heat, kT"], row[f"{prefix}top-1, %"]) for row in sweep]
            face = "white" if prefix else "C0"
            ax.plot(
                *zip(*points, strict=True),
                style,
                color="C0",
                mfc=face,
                ms=4,
                label=f"short runs, {label}",
            )
        named = {
            row["computer"]: [list(row.values())[1:3], list(row.values())[3:]] for row in shipped
        }
        for (name, (one, ten)), colour in zip(
            (named | {"the paper": PAPER}).items(), ("C2", "C1", "C4", "black"), strict=True
        ):
            ax.plot(*ten, "*", color=colour, mfc="white", ms=10)
            ax.plot(*one, "*", color=colour, ms=11, label=name)
        ax.axhline(
            network["top-1, %"], color="C5", ls="--", lw=1, label=f"digital {network['network']}"
        )
        ax.set(
            xscale="log", xlabel=r"heat per answer ($k_\mathrm{B}T$)", ylabel="test accuracy (%)"
        )
        ax.legend(loc="lower right", ncols=2, title="open symbols: ten trajectories")
    return figure


def main() -> None:
    args = arguments(__doc__)
    train, test = (
        tj.data.load("mnist", split)[: 200 if args.quick else None] for split in ("train", "test")
    )
    sweep = []
    for budget in (1000,) if args.quick else (100, 300, 1000, 3000, 10_000):
        recipe = recipes.default_recipe(train, heat_budget=budget)
        recipe = replace(recipe, epochs=1 if args.quick else 10)
        computer = recipes.train(KEY, train, recipe, progress=True).computer
        sweep.append(score(f"budget of {budget:,} kT", computer, test))
    shipped = [
        score(name, tj.load(name), test) for name in ("mnist-low-heat", "mnist-best", "mnist-paper")
    ]
    network = digital(train, test, 1 if args.quick else 100)
    tables = {"computers": sweep + shipped, "digital": [network]}
    report(args.out, "accuracy_heat", tables, plot(sweep, shipped, network))


if __name__ == "__main__":
    main()
