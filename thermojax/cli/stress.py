"""Measure accuracy, heat and yield against each imperfection, over many simulated chips.

Prints a table, and writes stress.json and stress.png.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from thermojax import files
from thermojax.cli import common
from thermojax.hardware.robustness import SWEEPS, stress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help=common.DATA_HELP)
    add("--out", type=Path, default=Path("runs/stress"), metavar="DIR", help="default: runs/stress")
    add("--chips", type=common.count, default=10, metavar="N", help="chips at each level (10)")
    add("--rows", type=common.count, default=2000, metavar="N", help="rows drawn to score (2000)")
    add(
        "--threshold",
        type=float,
        help="the accuracy, from 0 to 1, that a good chip reaches (a point below ideal)",
    )
    add(
        "--only",
        action="append",
        type=_sweep,
        metavar="NAME[=LEVEL,...]",
        help=f"test this imperfection; may be repeated. Names: {', '.join(SWEEPS)}",
    )
    common.add_data_options(parser, "test")


def _sweep(text: str) -> tuple[str, Sequence[float]]:
    name, _, levels = text.partition("=")
    try:
        name = name.replace("-", "_")
        return name, [float(x) for x in levels.split(",")] if levels else SWEEPS.get(name, ())
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"levels must be numbers, not {levels!r}") from error


def run(args: argparse.Namespace) -> None:
    from thermojax import figures

    computer = common.open_model(args.model, args.dt)
    dataset = common.open_data(args.data, args, like=computer.schema)
    args.out.mkdir(parents=True, exist_ok=True)
    report = stress(
        jax.random.key(args.seed),
        computer,
        dataset[np.random.default_rng(args.seed).permutation(len(dataset))[: args.rows]],
        sweeps=dict(args.only or SWEEPS),
        chips=args.chips,
        threshold=args.threshold,
        progress=True,
    )
    files.write_json(args.out / "stress.json", report)
    figures.save(args.out / "stress.png", figures.stress_curves(report))

    lines = [
        f"{'imperfection':<18}{'level':>6}{'top-1':>9}{'worst':>9}{'heat, kT':>10}{'yield':>7}"
    ]
    for row in ({"imperfection": "none", "level": 0, **report["perfect"]}, *report["results"]):
        heat = "-" if row["heat"] is None else f"{row['heat']:,.0f}"
        lines.append(
            f"{row['imperfection']:<18}{row['level']:>6g}{row['top1']:>9.2%}"
            f"{min(row['top1_by_chip']):>9.2%}{heat:>10}{row['yield']:>7.0%}"
            + (f"  {row['diverged']:.2%} of runs diverged: lower --dt" if row["diverged"] else "")
        )
    lines.append(
        f"{report['chips']} chips a level, {report['rows']:,} rows, one trajectory each; "
        f"yield is the share of chips at {report['threshold']:.2%} or better"
    )
    common.show(args, report, "\n".join(lines))
