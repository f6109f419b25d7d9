"""Arguments and output that several commands share."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from thermojax import data, files, hardware, storage
from thermojax.computer import Computer
from thermojax.physics.clock import Clock

DATA_HELP = "mnist, fashion-mnist, tfds:NAME, a table, an .npz or IDX file, or a folder"


def count(text: str) -> int:
    """An argument that is a positive whole number."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


def add_model(parser: argparse.ArgumentParser) -> None:
    about = "a shipped computer such as mnist-best, a computer.npz or its folder, or parameters.dat"
    parser.add_argument("model", metavar="MODEL", help=about)
    parser.add_argument(
        "--dt", type=float, help="simulate with this step instead of the computer's"
    )


def open_model(source: str, dt: float | None = None) -> Computer:
    published = Path(source).suffix.lower() == ".dat"
    computer = hardware.read_parameters_dat(source) if published else storage.load(source)
    return computer if dt is None else replace(computer, clock=Clock(computer.clock.duration, dt))


def add_data_options(parser: argparse.ArgumentParser, split: str) -> None:
    add = parser.add_argument_group("reading data").add_argument
    add("--split", choices=("train", "test"), default=split, help=f"if there are both ({split})")
    add("--folder", metavar="DIR", help="where a named data set's files are, if not in the cache")
    column: dict[str, Any] = {"metavar": "COLUMN", "action": "append", "default": []}
    add("--label", **column, help="the target's name, or position from 1; repeat for several")
    add("--ignore", **column, help="a column to leave out; may be repeated")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the table has a header")
    add("--encoding", help="such as cp1251, if the table is neither Unicode nor Western European")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', if that is ambiguous")


def open_data(source: str, args: argparse.Namespace, **options: Any) -> data.Dataset:
    names = ("folder", "label", "ignore", "header", "encoding", "decimal")
    return data.load(source, args.split, **{n: getattr(args, n) for n in names}, **options)


def show(args: argparse.Namespace, result: Any, text: str) -> None:
    print(files.to_json(result) if args.json else text, flush=True)


def describe(metrics: dict[str, Any]) -> str:
    """The result of `evaluate`, for people."""
    lines = {"rows": f"{metrics['rows']:,}", "trajectories": f"{metrics['trajectories']} per row"}
    if "top1" in metrics:
        low, high = metrics["top1_interval"]
        lines["top-1"] = f"{metrics['top1']:.2%} (95% interval {low:.2%} to {high:.2%})"
        lines["top-2"] = f"{metrics['top2']:.2%}"
    else:
        lines["RMS error"] = ", ".join(f"{value:.4g}" for value in metrics["rmse"])
        lines["R^2"] = ", ".join("undefined" if r is None else f"{r:.3f}" for r in metrics["r2"])
    lines["heat"] = f"{metrics['heat']['per_answer']:,.0f} kT per answer"
    return "\n".join(f"{name:<14}{value}" for name, value in lines.items())
