"""Measure accuracy, heat and yield against each imperfection, over many simulated chips.

Prints a table, and writes stress.json and stress.png.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import jax

from thermojax import files
from thermojax.cli import common
from thermojax.hardware import load_line
from thermojax.hardware.robustness import SWEEPS, stress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help=common.DATA_HELP)
    add("--out", type=Path, default=Path("runs/stress"), metavar="DIR", help="default: runs/stress")
    add("--chips", type=common.count, default=10, metavar="N", help="chips at each level (10)")
    common.add_rows(parser)
    common.add_line(add, "vary each imperfection around this production line")
    add(
        "--threshold",
        type=float,
        help="the accuracy or R^2, from 0 to 1, that a good chip reaches (a point below ideal)",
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


def _joined(sweeps: list[tuple[str, Sequence[float]]]) -> dict[str, list[float]]:
    """An imperfection that is named twice has the levels of both."""
    joined: dict[str, list[float]] = {}
    for name, levels in sweeps:
        joined[name] = list(dict.fromkeys([*joined.get(name, ()), *levels]))
    return joined


def run(args: argparse.Namespace) -> None:
    from thermojax import figures

    computer = common.open_model(args.model, args.dt)
    line = load_line(args.line) if args.line else None
    dataset = common.open_data(args.data, args, like=computer.schema)
    args.out.mkdir(parents=True, exist_ok=True)
    report = stress(
        jax.random.key(args.seed),
        computer,
        common.drawn(dataset, args),
        sweeps=_joined(args.only) if args.only else None,
        chips=args.chips,
        threshold=args.threshold,
        progress=True,
        line=line,
    )
    files.write_json(args.out / "stress.json", report)
    figures.save(args.out / "stress.png", figures.stress_curves(report))

    score = report["score"]
    shown, title = partial(common.score_text, score), "top-1" if score == "top1" else "R^2"
    lines = [f"{'imperfection':<18}{'level':>6}{title:>9}{'worst':>9}{'heat, kT':>10}{'yield':>7}"]
    bases = {"none": report["perfect"]} | ({"the line": report["line"]} if line else {})
    for row in (*({"imperfection": k, **v} for k, v in bases.items()), *report["results"]):
        heat = "-" if row["heat"] is None else f"{row['heat']:,.0f}"
        level = f"{row['level']:g}" if "level" in row else "-"
        lines.append(
            f"{row['imperfection']:<18}{level:>6}{shown(row[score]):>9}"
            f"{shown(min(row[f'{score}_by_chip'])):>9}{heat:>10}{row['yield']:>7.0%}"
            + (f"  {row['diverged']:.2%} of runs diverged: lower --dt" if row["diverged"] else "")
        )
    lines.append(
        f"{report['chips']} chips a level, {report['rows']:,} rows, one trajectory each; "
        f"yield is the share of chips at {shown(report['threshold'])} or better"
    )
    if "baseline" in report:
        lines.append(f"baseline: {common.baseline_text(report['baseline'])}")
    common.show(args, report, "\n".join(lines))
