"""Timing and reporting for the benchmarks. Run them on an otherwise idle machine."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

import jax
from matplotlib.figure import Figure

from thermojax import figures
from thermojax.files import Json

Row = Json
T = TypeVar("T")


def arguments(about: str | None, only: str | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    if only:
        parser.add_argument("only", nargs="*", help=only)
    return parser.parse_args()


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def in_own_process(function: Callable[..., T], *arguments: object) -> T:
    """So that one case's memory does not count towards the next."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    """Of this process. On Linux, `ru_maxrss` would start from its parent's."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def race(calls: Mapping[T, Callable[[], object]], rounds: int = 5) -> dict[T, float]:
    """Each call's best time. They take turns, so that a slow spell of the machine hits them all."""
    for call in calls.values():
        seconds(call)  # compiles
    times = [{name: seconds(call) for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in times) for name in calls}


def report(
    out: Path, name: str, tables: Mapping[str, Sequence[Row]], figure: Figure | None = None
) -> None:
    """Print the tables as Markdown, and write NAME.json and NAME.png."""
    machine = {
        "jax": jax.__version__,
        "python": platform.python_version(),
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
    }
    print(machine)
    for title, rows in tables.items():
        print(f"\n{title}\n\n| {' | '.join(rows[0])} |\n{'|---' * len(rows[0])}|")
        for row in rows:
            print(f"| {' | '.join(map(_cell, row.values()))} |")
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.json").write_text(json.dumps({"machine": machine, **tables}, indent=2))
    if figure is not None:
        figures.save(out / f"{name}.png", figure)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
