"""The whole way to hardware: train, fabricate a flawed chip, measure the loss, repair, export."""

import argparse
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import thermojax as tj
from thermojax import hardware, recipes, training


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/hardware"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    args, keys = parser.parse_args(), jax.random.split(jax.random.key(0), 5)
    train, test = (
        tj.data.load("mnist", split)[: 3000 if args.quick else None] for split in ("train", "test")
    )

    # 1. Train, on a model of perfect hardware.
    recipe = replace(recipes.default_recipe(train), epochs=8)
    computer = recipes.train(keys[0], train, recipe, progress=True).computer

    # 2. Fabricate. From here on the chip is a black box, and `device` could drive a real one.
    flaws = hardware.Imperfections(
        coupling_scatter=0.2,
        bias_scatter=0.2,
        bias_offset=20.0,
        j4_scatter=0.2,
        mobility_scatter=0.1,
        bits=6,
        broken_bonds=0.01,
        readout_noise=0.05,
    )
    chip = hardware.fabricate(keys[1], flaws, computer.params, computer.physics)
    run_chip = jax.jit(lambda key, params, inputs: chip.run(key, params, inputs).final[:, -10:])
    rng = np.random.default_rng(0)

    def device(params: tj.Params, inputs: np.ndarray) -> np.ndarray:
        return np.asarray(run_chip(jax.random.key(rng.integers(2**31)), params, inputs))

    def accuracy(params: tj.Params) -> float:
        return float(
            np.mean(device(params, computer.inputs(test.inputs)).argmax(1) == test.targets)
        )

    # 3. Measure the loss.
    designed, delivered = tj.evaluate(keys[2], computer, test)["top1"], accuracy(computer.params)

    # 4. Repair, with training digits only. On this chip just the 74 biases can be trimmed.
    repair = training.retrain(
        keys[3],
        device,
        computer.params,
        (computer.inputs(train.inputs), train.targets),
        training.CrossEntropy(10),
        tunable=tj.Params(input_couplings=False, couplings=False, biases=True),
        sigma=4.0,
        generations=30 if args.quick else 120,
        population=16 if args.quick else 32,
        batch_size=64 if args.quick else 256,
        progress="repair",
    )
    repaired = accuracy(repair.params)
    print(f"as designed   {designed:.2%}\nas delivered  {delivered:.2%}")
    print(f"repaired      {repaired:.2%}, for {repair.trajectories:,} trajectories")

    # 5. Export what to program into this chip.
    units = hardware.Units(kelvin=300, time_constant=1e-6)
    rows = hardware.export_csv(
        args.out / "chip.csv", replace(computer, params=repair.params), units
    )
    heat = float(chip.run(keys[4], repair.params, computer.inputs(test.inputs)).heat.mean())
    print(f"wrote {rows:,} rows to {args.out / 'chip.csv'}")
    seconds, joules = units.latency(computer), heat * units.joules_per_kT
    print(f"an answer takes {seconds:.1e} s and {joules:.1e} J of heat, from a free reset")


if __name__ == "__main__":
    main()
