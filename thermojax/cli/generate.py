"""Draw pictures from a generator's thermal noise.

The suffix of --out picks the format: a .png sheet, or an .npz with images and labels.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

from thermojax import files
from thermojax.cli import common
from thermojax.computers import storage
from thermojax.computers.generator import WORK_COUNTED, Generator, tiled


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model(
        parser, "a shipped generator such as mnist-generator, a computer.npz or its folder"
    )
    add = parser.add_argument
    add("--count", type=common.count, default=100, metavar="N", help="how many (100)")
    add("--label", metavar="CLASS", action="append", help="the class to draw (each in turn)")
    add("--out", type=Path, required=True, metavar="FILE", help="a .png or .npz file")
    add("--overwrite", action="store_true", help="replace the file if it exists")


def run(args: argparse.Namespace) -> None:
    generator = storage.load(args.model)
    if not isinstance(generator, Generator):
        raise ValueError(
            f"{args.model} is no generator: use thermojax predict, or train one with "
            "thermojax train DATA --generate"
        )
    common.check_out(args, (".png", ".npz"))
    generator = generator if args.dt is None else generator.with_step(args.dt)
    drawn = generator.generate(jax.random.key(args.seed), args.count, args.label)
    if args.out.suffix.lower() == ".png":
        write_sheet(args.out, drawn.images, len(args.label or generator.class_names))
    else:
        labels = np.full(args.count, -1) if drawn.labels is None else drawn.labels
        if all(name.isdecimal() and name == str(int(name)) for name in generator.class_names):
            labels = labels.astype(np.int64)
        with files.atomic_write(args.out) as file:
            np.savez_compressed(file, images=drawn.images, labels=labels)
    heat, work = drawn.heat.mean(), drawn.work.mean()
    text = (
        f"wrote  {args.count:,} pictures to {args.out}\n"
        f"heat   {heat:,.0f} kT a picture\n"
        f"work   {work:,.0f} kT a picture: {WORK_COUNTED}"
    )
    result = {"file": str(args.out), "count": args.count, "heat_kT": heat, "work_kT": work}
    common.show(args, result | {"work_counts": WORK_COUNTED}, text)


def write_sheet(path: Path, images: np.ndarray, classes: int) -> None:
    """The pictures pixel for pixel, with a column for each class if that makes a fair shape."""
    from PIL import Image

    with files.atomic_write(path) as file:
        Image.fromarray(tiled(images, classes if 4 < classes <= 40 else None)).save(file, "PNG")
