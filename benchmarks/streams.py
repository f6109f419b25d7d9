"""Accuracy against the work on the units in a steady stream, and what a reset hides.

The work leaves out reading the outputs, and the sources that drive the inputs.
"""

from dataclasses import replace

import jax
from common import Row, arguments, report

import thermojax as tj
from thermojax import figures, recipes
from thermojax.data import Dataset

KEY = jax.random.key(2025)
PAPER = 1e4, 91.7  # its heat from a free reset, given only as an order of magnitude


def score(computer: tj.Computer, test: Dataset, start: str = "stream") -> Row:
    result = tj.evaluate(KEY, computer, test, start=start)
    return {"work, kT": result["work"]["mean"], "top-1, %": 100 * result["top1"]}


def short_run(train: Dataset, period: float, budget: float) -> tj.Computer:
    start = recipes.untrained(train, clock=tj.Clock(period))
    recipe = recipes.default_recipe(train, heat_budget=budget, start=start, stream=True)
    return recipes.train(jax.random.key(0), train, replace(recipe, epochs=3), start=start).computer


def main() -> None:
    args = arguments(__doc__)
    train, test = (
        tj.data.load("mnist", s)[: 200 if args.quick else None] for s in ("train", "test")
    )
    periods, budgets = ((0.2,), (1000,)) if args.quick else ((0.2, 0.6, 2.0), (100, 1000))
    sweep = [
        {"period": period, "budget": budget} | score(short_run(train, period, budget), test)
        for period in periods
        for budget in budgets
    ]
    shipped = [
        {"computer": n} | score(tj.load(n), test) for n in ("mnist-stream", "mnist-stream-frugal")
    ]
    starts = [
        {"computer": name, "start": start} | score(tj.load(name), test, start)
        for name in ("mnist-best", "mnist-low-heat")
        for start in ("zero", "uncoupled", "thermal", "stream")
    ]
    with figures.canvas(6.2, 3.8) as (figure, ax):
        for period in periods:
            points = [(r["work, kT"], r["top-1, %"]) for r in sweep if r["period"] == period]
            ax.semilogx(
                *zip(*points, strict=True), "o-", ms=4, label=f"short runs, period {period:g}"
            )
        for row in shipped:
            ax.plot(row["work, kT"], row["top-1, %"], "*", ms=11, label=row["computer"])
        ax.plot(*PAPER, "*", color="black", ms=11, label="the paper: heat alone, with a free reset")
        ax.set(
            xlabel=r"work on the units for an answer ($k_\mathrm{B}T$)", ylabel="test accuracy (%)"
        )
        ax.legend(loc="lower right")
    report(
        args.out,
        "streams",
        {"short runs": sweep, "shipped": shipped, "other starts": starts},
        figure,
    )


if __name__ == "__main__":
    main()
