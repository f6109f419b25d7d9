"""Write a computer's bonds and biases for hardware, and report its latency and energy.

The suffix of --out picks the format: .csv for the list in kT and SI units, .dat for the paper's
own program, .npz for thermojax, .cir for a SPICE netlist with a test bench for --input.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

from thermojax import hardware
from thermojax.cli import common
from thermojax.computers import storage
from thermojax.computers.computer import Computer
from thermojax.computers.metrics import evaluate
from thermojax.hardware.export import in_real_time

_DEVICES = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="a .csv, .dat, .npz or .cir file")
    add("--overwrite", action="store_true", help="replace the file if it exists")
    add("--kelvin", type=float, default=300.0, help="the temperature (300)")
    add(
        "--time-constant",
        type=_seconds,
        metavar="SECONDS",
        help="1/mobility, or one of ns, us, ms (us)",
    )
    add("--data", metavar="DATA", help="measure the heat on these, not take it from training")
    add = parser.add_argument_group("the test bench of a netlist").add_argument
    add("--input", metavar="DATA", help="where its input comes from")
    add("--row", type=common.count, metavar="N", help="which row, counted from 1 (1)")
    add(
        "--rows",
        type=common.count,
        metavar="N",
        help="how many in a row, for a stream classifier (4)",
    )
    add("--noiseless", action="store_true", default=None, help="leave the thermal noise out")
    common.add_data_options(parser, "test")


def _seconds(text: str) -> float:
    try:
        return _DEVICES.get(text) or float(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"must be seconds, ns, us or ms, not {text!r}") from error


def _bench(args: argparse.Namespace, computer: Computer) -> np.ndarray:
    rows = common.open_data(args.input, args, like=computer.schema, labelled=False).inputs
    if (first := args.row or 1) > len(rows):
        raise ValueError(f"--row is {first}, but {args.input} has {len(rows):,} rows")
    if args.rows and first - 1 + args.rows > len(rows):
        raise ValueError(f"--rows {args.rows} goes past the {len(rows):,} rows of {args.input}")
    return rows[first - 1 :][: args.rows or computer.start.tested_rows]


def _units(args: argparse.Namespace, computer: Computer) -> hardware.Units:
    asked = hardware.Units(args.kelvin, **common.given(args, "time_constant"))
    if (units := in_real_time(computer, asked)) != asked:
        common.warn_of_unused(args, ["time_constant"], "the signal's rate sets it")
    return units


def run(args: argparse.Namespace) -> None:
    computer = common.open_model(args.model, args.dt)
    units = _units(args, computer)
    writers = {
        ".csv": lambda: hardware.export_csv(args.out, computer, units),
        ".dat": lambda: hardware.write_parameters_dat(args.out, computer),
        ".npz": lambda: storage.save(args.out, computer),
        ".cir": lambda: hardware.export_spice(
            args.out, computer, _bench(args, computer), units, noise=not args.noiseless
        ),
    }
    common.check_out(args, tuple(writers))
    if (args.out.suffix.lower() == ".cir") != bool(args.input):
        raise ValueError(
            "a .cir netlist needs --input DATA for its test bench, and no other file does"
        )
    if not args.input:
        common.warn_of_unused(args, ("row", "rows", "noiseless"), "it is for a .cir netlist")
    if args.out.suffix.lower() in (".csv", ".dat") and not args.data:
        common.warn_of_unused(args, ["dt"], "this file holds no step, and nothing is simulated")
    if not (args.input or args.data):
        common.warn_of_unused(args, common.DATA_OPTIONS, "there is no --data or --input to read")
    heat, work = computer.training.get("heat"), computer.training.get("work")
    if args.data:
        dataset = common.open_data(args.data, args, like=computer.schema)
        scores = evaluate(jax.random.key(args.seed), computer, dataset)
        heat, work = scores["heat"]["mean"], scores["work"]["mean"]
    start = computer.start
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
        "start": start.name,
        "work_kT": work,
        "work_counts": start.counts,
    }
    energy = "not recorded: give --data" if joules is None else f"{heat:,.0f} kT = {joules:.3g} J"
    text = (
        f"wrote     {args.out}\n"
        f"latency   {latency:.3g} s {start.latency_is}, "
        f"with a time constant of {units.time_constant:g} s\n"
        f"heat      {energy} per answer at {units.kelvin:g} K\n"
        f"work      {'not recorded: give --data' if work is None else f'{work:,.0f} kT'}\n"
        f"These are for one trajectory on ideal hardware. The work is {start.counts}."
    )
    if args.out.suffix.lower() == ".cir":
        text += "\nThey leave out the netlist's active sources, which would draw far more."
    common.show(args, result, text)
