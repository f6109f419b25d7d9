"""Arguments and output that several commands share."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from thermojax import data, files, hardware
from thermojax.computers import storage
from thermojax.computers.computer import Computer
from thermojax.computers.generator import Generator
from thermojax.data.columns import listed
from thermojax.data.folders import IfAny
from thermojax.data.schema import input_name
from thermojax.data.signals import FrontEnd
from thermojax.files import Json
from thermojax.hardware.robustness import score_name
from thermojax.plumbing.shapes import Key

DATA_HELP = (
    "mnist, fashion-mnist, fsdd, tfds:NAME, a table, an .npz, IDX or .ts file, a picture, a sound "
    "or a folder"
)
DATA_OPTIONS = (
    *("split", "folder", "label", "ignore", "keep", "header", "encoding", "decimal"),
    *("framing", "size", "transpose", "signal", "rate"),
)
_DRAWN_ROWS = 2000
_UNEQUAL = 1.5  # the commonest class over the rarest
_MODEL_HELP = (
    "a shipped computer such as mnist-best, a computer.npz or its folder, or parameters.dat"
)


def count(text: str) -> int:
    """An argument that is a positive whole number."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


def given(args: argparse.Namespace, *names: str) -> Json:
    """Those of these options that are on the command line."""
    values = {name: getattr(args, name) for name in names}
    return {name: each for name, each in values.items() if each is not None and each is not False}


def flag(options: Json) -> str:
    """The first of these options, as it is typed."""
    return f"--{next(iter(options)).replace('_', '-')}"


def warn_of_unused(args: argparse.Namespace, names: Sequence[str], reason: str) -> None:
    """Name each of these options that was given, since it changes nothing."""
    for name in names:
        if getattr(args, name) is not None:
            warnings.warn(f"{flag({name: None})} is not used: {reason}", stacklevel=2)


def add_model(parser: argparse.ArgumentParser, about: str = _MODEL_HELP) -> None:
    parser.add_argument("model", metavar="MODEL", help=about)
    parser.add_argument(
        "--dt", type=float, help="simulate with this step instead of the computer's"
    )


def open_any(source: str, dt: float | None = None) -> Computer | Generator:
    published = Path(source).suffix.lower() == ".dat"
    model = hardware.read_parameters_dat(source) if published else storage.load(source)
    return model if dt is None else model.with_step(dt)


def open_model(source: str, dt: float | None = None) -> Computer:
    return taking_data(open_any(source, dt), source)


def taking_data(computer: Computer | Generator, source: str) -> Computer:
    if isinstance(computer, Generator):
        raise ValueError(f"{source} is a generator, which takes no data: use thermojax generate")
    return computer


def add_line(add: Callable[..., object], about: str) -> None:
    add("--line", metavar="FILE", help=f"{about}: a TOML or JSON file of flaws, or 'reference'")


def add_rows(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=count, metavar="N", help=f"rows to draw ({_DRAWN_ROWS})")


def drawn(dataset: data.Dataset, args: argparse.Namespace) -> data.Dataset:
    order = np.random.default_rng(args.seed).permutation(len(dataset))
    return dataset[order[: args.rows or _DRAWN_ROWS]]


def add_data_options(parser: argparse.ArgumentParser, split: str) -> None:
    parser.set_defaults(usual_split=IfAny(split))
    add = parser.add_argument_group("reading data").add_argument
    add(
        "--split",
        choices=("train", "test", "validation"),
        help=f"if there are several ({split})",
    )
    add("--folder", metavar="DIR", help="where a named data set's files are, if not in the cache")
    column: Json = {"metavar": "COLUMN", "action": "append"}
    add("--label", **column, help="the target's name, or position from 1; repeat for several")
    add("--ignore", **column, help="a column to leave out; may be repeated")
    add(
        "--keep",
        **column,
        help="a column to use although it looks like row numbers or names, or has stray words",
    )
    add("--header", action=argparse.BooleanOptionalAction, help="whether the table has a header")
    add("--encoding", help="such as cp1251, if the table is neither Unicode nor Western European")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', if that is ambiguous")
    add(
        "--framing",
        choices=("resize", "digit"),
        help="resize pictures, or frame them as MNIST's digits",
    )
    add(
        "--size",
        type=count,
        metavar="PIXELS",
        help="the longer side to resize training pictures to",
    )
    add("--transpose", action=argparse.BooleanOptionalAction, help="swap images' rows and columns")
    about = "whether arrays are (rows, time, channels), and not pictures"
    add("--signal", action=argparse.BooleanOptionalAction, help=about)
    about = "the samples a second of such arrays, or what to resample training sounds to"
    add("--rate", type=float, metavar="HZ", help=about)


def check_out(args: argparse.Namespace, suffixes: Sequence[str]) -> None:
    if args.out.suffix.lower() not in suffixes:
        raise ValueError(f"--out must end in {', '.join(suffixes)}, unlike {args.out}")
    if args.out.exists() and not args.overwrite:
        raise FileExistsError(f"{args.out} exists: choose another --out, or --overwrite")


def open_data(source: str, args: argparse.Namespace, **options: PyTree) -> data.Dataset:
    chosen = {name: getattr(args, name) for name in DATA_OPTIONS if getattr(args, name) is not None}
    return data.load(source, **{"split": args.usual_split} | chosen | options)


def described(computer: Computer) -> str:
    """What the data become before they reach the units."""
    text, front = computer.schema.describe(), computer.preprocessing
    if isinstance(front, FrontEnd):
        return f"{text}. They get {front.describe()}"
    if front.knee is None:
        return text
    names = [input_name(computer.schema, int(i)) for i in np.flatnonzero(front.knee)]
    return f"{text}\n{listed(names)}: heavy-tailed, so put on a logarithmic scale"


def say_how_signals_are_filtered(computer: Computer) -> None:
    """Nothing else that is done to later data would surprise anyone."""
    if isinstance(computer.preprocessing, FrontEnd):
        print(described(computer), file=sys.stderr)


def show(args: argparse.Namespace, result: Json, text: str) -> None:
    print(files.to_json(result) if args.json else text, flush=True)


def score_text(name: str, score: float) -> str:
    return f"{score:.2%}" if name == "top1" else f"{score:.3f}"


def baseline_text(share: float) -> str:
    return f"{share:.2%}, by always guessing the commonest class"


def on_chips(key: Key, computer: Computer, rows: data.Dataset, line: str, chips: int) -> Json:
    """The `chips` entry of a report, for `describe`."""
    scores = hardware.chip_scores(key, computer, rows, hardware.load_line(line), chips)
    each = scores[name := score_name(computer)]
    facts = {"line": Path(line).name, "score": name, "by_chip": each.tolist()}
    return facts | {"mean": each.mean(), "worst": each.min(), "diverged": scores["diverged"].mean()}


def describe(metrics: Json) -> str:
    """The result of `evaluate`, for people."""
    lines = {"rows": f"{metrics['rows']:,}", "trajectories": f"{metrics['trajectories']} per row"}
    lines["start"] = metrics["start"]
    if "top1" in metrics:
        low, high = metrics["top1_interval"]
        lines["top-1"] = f"{metrics['top1']:.2%} (95% interval {low:.2%} to {high:.2%})"
        lines["top-2"] = f"{metrics['top2']:.2%}"
        lines["baseline"] = baseline_text(metrics["baseline"])
        counts = np.sum(metrics["confusion"], axis=1)
        if counts.max() > _UNEQUAL * counts[counts > 0].min():
            found = zip(metrics["class_names"], metrics["recall"], counts, strict=True)
            lines["recall"] = ", ".join(f"{n!r} {r:.1%} of {c:,}" for n, r, c in found if c)
    else:
        lines["RMS error"] = ", ".join(f"{value:.4g}" for value in metrics["rmse"])
        lines["R^2"] = ", ".join("undefined" if r is None else f"{r:.3f}" for r in metrics["r2"])
    lines["heat"] = f"{metrics['heat']['per_answer']:,.0f} kT per answer"
    lines["work"] = (
        f"{metrics['work']['per_answer']:,.0f} kT per answer: {metrics['work']['counts']}"
    )
    if chips := metrics.get("chips"):
        shown = partial(score_text, chips["score"])
        lines["on chips"] = (
            f"{shown(chips['mean'])} on average and {shown(chips['worst'])} at worst, from one "
            f"trajectory on each of {len(chips['by_chip'])} chips of the line {chips['line']}"
            + (f"; {chips['diverged']:.2%} of runs diverged: lower --dt" * bool(chips["diverged"]))
        )
    return "\n".join(f"{name:<14}{value}" for name, value in lines.items())
