"""What `train` measures and draws once it has a computer."""

import argparse
import math
from functools import singledispatch
from typing import NamedTuple

import numpy as np

import thermojax as tj
from thermojax.cli import common
from thermojax.cli.generate import write_sheet
from thermojax.cli.meanwhile import meanwhile
from thermojax.cli.train_job import PERHAPS_SEEN, Job
from thermojax.computers.generator import WORK_COUNTED
from thermojax.computers.metrics import Measured, measure, summed_up, warn_if_guessing
from thermojax.files import Json
from thermojax.plumbing import progress
from thermojax.plumbing.shapes import Key

History = list[dict[str, float]]
NEEDED_TO_REPORT = "thermojax.figures", "matplotlib.backends.backend_agg"
_SLIGHT_EFFORT = 20_000  # steps of one unit in a run. The usual computer takes 15,000
_CHIPS, _ROWS_ON_CHIPS, _PICTURES = 5, 2000, 100


class Report(NamedTuple):
    """The computer to save, its metrics, and the same for people."""

    computer: tj.Computer | tj.Generator
    metrics: Json
    text: str


@singledispatch
def report(
    trained: object, history: History, key: Key, job: Job, args: argparse.Namespace
) -> Report:
    """Score a computer or a generator, and write its figures into the run's folder."""
    raise TypeError(f"there is no report for a {type(trained).__name__}")


@report.register
def _of_computer(
    computer: tj.Computer, history: History, key: Key, job: Job, args: argparse.Namespace
) -> Report:
    scored = job.held_out
    if not len(scored):
        scored = job.train[:: max(len(job.train) // computer.start.many_rows, 1)]

    def calibrate() -> tj.Computer:
        possible = job.scored_on == "validation" and computer.readout is None
        return tj.with_probabilities(key, computer, scored) if possible else computer

    with meanwhile(calibrate) as calibrated:
        metrics = _scores(computer, key, scored, job, args)
        _draw(computer, key, scored, metrics, args)
        _draw_learning(history, job, args)
    rows = f"the {job.scored_on} rows"
    if job.scored_on == PERHAPS_SEEN:
        rows = f"{PERHAPS_SEEN}, so evaluate it on others"
    return Report(calibrated.result(), metrics, f". On {rows}:\n{common.describe(metrics)}")


def rehearse(key: Key, job: Job) -> None:
    """Score the untrained computer, so that the program which scores the trained one is ready."""
    if _is_small_table(job):
        with progress.shown(False):
            _as_a_full_batch(job.start, key, job.held_out)


def _is_small_table(job: Job) -> bool:
    """Whether scoring is mostly compiling, and more rows would not change the answers."""
    computer = job.start
    if not job.scored_on or job.train.schema.signal or computer.start.remembers:
        return False
    if job.train.schema.image_shape or computer.units * computer.clock.steps > _SLIGHT_EFFORT:
        return False
    return 0 < len(job.held_out) <= len(job.train) <= computer.start.few_rows


def _as_a_full_batch(computer: tj.Computer, key: Key, rows: tj.data.Dataset) -> Json:
    """`evaluate`, by the program that a recipe's last check and the calibration run too."""
    start = computer.start
    filled = rows.inputs[np.arange(start.few_rows) % len(rows)]
    runs = Measured(
        *(each[:, : len(rows)] for each in measure(key, computer, filled, 1, start, {}))
    )
    return summed_up(computer, computer.targets(rows), runs, start, computer.physics)


def _scores(
    computer: tj.Computer, key: Key, rows: tj.data.Dataset, job: Job, args: argparse.Namespace
) -> Json:
    metrics: Json = {"scored_on": job.scored_on}
    if _is_small_table(job):
        metrics |= _as_a_full_batch(computer, key, rows)
    else:
        metrics |= tj.evaluate(key, computer, rows)
    if len(job.held_out):
        warn_if_guessing(metrics, len(rows), f"the {len(rows):,} held-out rows")
    if args.line:
        few = rows[:: math.ceil(len(rows) / _ROWS_ON_CHIPS)]
        metrics["chips"] = common.on_chips(key, computer, few, args.line, _CHIPS)
    return metrics


def _draw_learning(history: History, job: Job, args: argparse.Namespace) -> None:
    curve = tj.figures.learning_curve(history, job.recipe.batch_size)
    tj.figures.save(args.out / "learning.png", curve)


def _draw(
    computer: tj.Computer, key: Key, rows: tj.data.Dataset, metrics: Json, args: argparse.Namespace
) -> None:
    figures = tj.figures
    if computer.readout:
        answers = np.asarray(computer.predict(key, rows.inputs))
        figures.save(args.out / "parity.png", figures.parity(rows.answers, answers))
    else:
        figures.save(args.out / "confusion.png", figures.confusion(metrics))
    if rows.schema.signal:
        label = None if computer.readout else computer.targets(rows)[0]
        figures.save(
            args.out / "hearing.png", figures.decision(key, computer, rows.inputs[0], label)
        )


@report.register
def _of_generator(
    generator: tj.Generator, history: History, key: Key, job: Job, args: argparse.Namespace
) -> Report:
    drawn = generator.generate(key, _PICTURES)
    write_sheet(args.out / "samples.png", drawn.images, len(generator.class_names))
    _draw_learning(history, job, args)
    energies = {"heat_kT": drawn.heat.mean(), "work_kT": drawn.work.mean()}
    return Report(generator, energies | {"work_counts": WORK_COUNTED}, " and samples.png")
