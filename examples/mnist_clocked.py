"""Train the paper's thermodynamic computer on MNIST, from scratch, and compare with the paper.

S. Whitelam, "Training thermodynamic computers by gradient descent", arXiv:2509.15324.
Writes computer.npz, metrics.json and the panels of Figs. 2 and 3. Resumes if interrupted.
"""

import argparse
import json
import sys
from dataclasses import asdict, replace
from pathlib import Path

import jax

import thermojax as tj
from thermojax import figures, hardware, recipes


def reproduce(args: argparse.Namespace, recipe: recipes.ActionRecipe, checkpoints: Path) -> None:
    keys = jax.random.split(jax.random.key(args.seed), 5)
    train, test = (tj.data.load("mnist", split, folder=args.data) for split in ("train", "test"))
    if args.quick:
        train, test = train[:20_000], test[::10]
    options = {"checkpoints": checkpoints, "progress": True}

    # 64 hidden and 10 output units with every parameter zero; J2 = J4 = kT = μ = 1 and t_f = 0.2.
    blank = recipes.untrained(train, hidden=64)
    examples = recipes.prepare(blank, train)

    # Teacher 1 is a 784-32-32-10 neural network.
    teacher = recipes.train_teacher(keys[0], blank, examples, recipe.teacher, **options)

    # Teacher 2 is a cold, uncoupled computer biased by that network's activations. After each
    # digit, the student steps down the action of its path. Fig. 2a's accuracy is only watched.
    def watch(params: tj.Params) -> dict[str, float]:
        return {"top1": tj.evaluate(keys[1], replace(blank, params=params), test[:1000])["top1"]}

    every = 8_000 if args.quick else 40_000
    student = recipes.train_student(
        keys[2], blank, teacher, examples, recipe, monitor=watch, report_every=every, **options
    )
    computer = replace(student.computer, training={**student.computer.training, "seed": args.seed})

    # On its own now, the computer answers with its most positive output at t_f.
    ten = tj.evaluate(keys[3], computer, test, trajectories=10)
    heat = ten["heat"]["mean"]
    answers = teacher(computer.inputs(test.inputs)).argmax(axis=1)
    budgets = {
        f"fan_out={fan_out}, supplied_couplings={supplied}": hardware.energy_budget(
            computer,
            test.inputs,
            heat,
            teacher.multiply_accumulates,
            fan_out=fan_out,
            supplied_couplings=supplied,
        )._asdict()
        for fan_out in (False, True)
        for supplied in (False, True)
    }
    worst = max(budgets.values(), key=lambda budget: budget["total"])
    table = [
        ("teacher_top1", float((answers == test.targets).mean()), ".2%", "97.3%"),
        ("top1", ten["single"]["top1"], ".2%", "91.7%"),
        ("top2", ten["single"]["top2"], ".2%", "96.5%"),
        ("top1_ten_trajectories", ten["top1"], ".2%", "92.0%"),
        ("top2_ten_trajectories", ten["top2"], ".2%", "96.7%"),
        ("training_trajectories", student.history[-1]["step"] * recipe.batch_size, ",.0f", "< 1e6"),
        ("heat_kT", heat, ",.0f", "~ 1e4"),
        ("inputs_kT", worst["inputs"], ",.0f", "1e4 to 1e5"),
        ("couplings_kT", worst["couplings"], ",.0f", "~ 1e5"),
        ("total_kT", worst["total"], ",.0f", "~ 1e5"),
        ("digital_kT", worst["digital"], ".1e", "5e12"),
        ("advantage", worst["advantage"], ".1e", "> 1e7"),
    ]

    for name, figure in figures.paper_figures(keys[4], student, train, test).items():
        figures.save(args.out / f"{name}.png", figure)
    metrics = {name: value for name, value, *_ in table}
    metrics |= {"energy_budgets": budgets, "evaluation": ten, "history": student.history}
    (args.out / "metrics.json").write_text(json.dumps(metrics, indent=2))
    tj.save(args.out / "computer.npz", computer)

    print(f"\n{'':<24}{'this run':>12}{'the paper':>14}")
    for name, value, form, paper in table:
        print(f"{name.replace('_', ' '):<24}{value:>12{form}}{paper:>14}")
    print(f"\nAccuracies are on {len(test):,} test digits.")
    print("Energies are estimates for ideal hardware, with fan-out and supplied couplings.")
    print("They leave out the reset to x = 0, switching the input off, and reading the outputs.")
    print(f"The computer, metrics and figures are in {args.out}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="DIR", help="MNIST's files (default: cache or download)")
    parser.add_argument("--out", metavar="DIR", type=Path, help="default: runs/paper-SEED")
    parser.add_argument("--seed", metavar="N", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a smaller run, in about 20 s")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run")
    args = parser.parse_args()
    args.out = args.out or Path(f"runs/{'quick' if args.quick else 'paper'}-{args.seed}")

    recipe = recipes.ActionRecipe()
    if args.quick:
        teacher = replace(recipe.teacher, epochs=15, learning_rate=1.0)
        recipe = replace(recipe, teacher=teacher, epochs=2, learning_rate=4e-5)
    settings = {"seed": args.seed, "recipe": asdict(recipe)}
    try:
        with recipes.run_folder(args.out, settings, overwrite=args.overwrite) as checkpoints:
            reproduce(args, recipe, checkpoints)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("interrupted: repeat the command to resume")


if __name__ == "__main__":
    main()
