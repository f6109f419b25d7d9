"""The bill of every shipped computer, and what shaping a stream's fade would save."""

from dataclasses import replace

import jax
from common import Row, arguments, report

import thermojax as tj
from thermojax import recipes

KEY = jax.random.key(2025)
NAMES = "paper", "best", "low-heat", "4bit", "lattice", "stream", "stream-frugal", "chip"


def bill(name: str, test: tj.data.Dataset) -> Row:
    items = tj.hardware.bill(KEY, tj.load(name), test)._asdict()
    return {"computer": name} | {item: items[item] for item in list(items)[:6]}


def fade(train: tj.data.Dataset, held: tj.data.Dataset, shaped: bool) -> Row:
    """A short run of the default recipe, at a period of 0.6 and 300 kT."""
    start = recipes.untrained(train, clock=tj.Clock(0.6))
    recipe = recipes.default_recipe(train, heat_budget=300, start=start, stream=True).choose()
    # A shaped fade is followed by half as many epochs again, so the straight one gets those too.
    recipe = recipe.choose(
        epochs=4 if shaped else 6, start=replace(recipe.start, shape_fade=shaped)
    )
    computer = recipes.train(KEY, train, recipe, start=start).computer
    result = tj.evaluate(KEY, computer, held, trajectories=3)
    return {
        "shaped": shaped,
        "top-1, %": 100 * result["single"]["top1"],
        "work, kT": result["work"]["mean"],
        "efficiency": tj.hardware.bill(KEY, computer, held).efficiency,
        "fade": computer.fade,
    }


def main() -> None:
    args = arguments(__doc__, "bills or fades")
    rows, tables = 100 if args.quick else None, {}
    if "bills" in (args.only or ["bills"]):
        test = tj.data.load("mnist", "test")[:rows]
        tables["in kT"] = [bill(f"mnist-{name}", test) for name in NAMES]
    if "fades" in (args.only or ["fades"]):
        train, held = tj.data.load("mnist")[:rows].split(1 / 6)
        tables["on held-out digits"] = [fade(train, held, shaped) for shaped in (False, True)]
    report(args.out, "bills", tables)


if __name__ == "__main__":
    main()
