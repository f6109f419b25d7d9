"""Write a computer's bonds and biases for hardware, and report its latency and energy.

The suffix of --out picks the format: .csv for the list in kT and SI units, .dat for the paper's
own program, .npz for thermojax.
"""

import argparse
from pathlib import Path

import jax

from thermojax import hardware, storage
from thermojax.cli import common
from thermojax.metrics import evaluate

_DEVICES = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="a .csv, .dat or .npz file")
    add("--overwrite", action="store_true", help="replace the file if it exists")
    add("--kelvin", type=float, default=300.0, help="the temperature (300)")
    add(
        "--time-constant",
        type=_seconds,
        default=1e-6,
        metavar="SECONDS",
        help="1/mobility, or one of ns, us, ms (us)",
    )
    add("--data", metavar="DATA", help="measure the heat on these, not take it from training")
    common.add_data_options(parser, "test")


def _seconds(text: str) -> float:
    try:
        return _DEVICES.get(text) or float(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"must be seconds, ns, us or ms, not {text!r}") from error


def run(args: argparse.Namespace) -> None:
    computer = common.open_model(args.model, args.dt)
    units = hardware.Units(args.kelvin, args.time_constant)
    writers = {
        ".csv": lambda: hardware.export_csv(args.out, computer, units),
        ".dat": lambda: hardware.write_parameters_dat(args.out, computer),
        ".npz": lambda: storage.save(args.out, computer),
    }
    if args.out.suffix.lower() not in writers:
        raise ValueError(f"--out must end in {', '.join(writers)}, unlike {args.out}")
    if args.out.exists() and not args.overwrite:
        raise FileExistsError(f"{args.out} exists: choose another --out, or --overwrite")
    heat = computer.training.get("heat")
    if args.data:
        dataset = common.open_data(args.data, args, like=computer.schema)
        heat = evaluate(jax.random.key(args.seed), computer, dataset)["heat"]["mean"]
    latency = units.latency(computer)
    writers[args.out.suffix.lower()]()

    joules = None if heat is None else heat * units.joules_per_kT
    result = {
        "file": str(args.out),
        "kelvin": units.kelvin,
        "time_constant_s": units.time_constant,
        "latency_s": latency,
        "heat_kT": heat,
        "heat_J": joules,
    }
    energy = "not recorded: give --data" if joules is None else f"{heat:,.0f} kT = {joules:.3g} J"
    text = (
        f"wrote     {args.out}\n"
        f"latency   {latency:.3g} s per answer, with a time constant of {units.time_constant:g} s\n"
        f"heat      {energy} per answer at {units.kelvin:g} K\n"
        "These are for one trajectory on ideal hardware, without resetting or reading the units."
    )
    common.show(args, result, text)
