"""The `thermojax` command."""

import argparse
import atexit
import contextlib
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jax

from thermojax import __version__
from thermojax.data.named import cache_of
from thermojax.physics.engine.faults import DivergenceError
from thermojax.plumbing import progress

__all__ = ["main"]

_COMMANDS = "train", "evaluate", "predict", "generate", "stress", "bill", "export"
# Importing and tracing make a million objects that last. By default Python searches them for
# garbage after every 700, which takes a tenth of a short command's time.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_THREADS_TURN = 2e-4  # seconds. With Python's 0.005, work done `meanwhile` holds up the rest


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"thermojax: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Results go to stdout, all else to stderr."""
    if argv is None:  # a program that calls `main` keeps its own settings
        _collect_garbage_rarely()
        sys.setswitchinterval(_THREADS_TURN)
    parser = _Parser(prog="thermojax", description="Train and use thermodynamic computers.")
    parser.add_argument("--version", action="version", version=f"thermojax {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        about = module.__doc__ or ""
        command = commands.add_parser(name, help=about.partition("\n")[0], description=about)
        module.add_arguments(command)
        command.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.set_defaults(run=module.run, resumes=name == "train")
    args = parser.parse_args(argv)
    if not 0 <= args.seed < 2**32:
        parser.error(f"--seed must be from 0 to {2**32 - 1}")
    if hasattr(sys.stdout, "reconfigure"):  # a class name must not be lost to a narrow locale
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:
        _keep_compiled_code()
    try:
        with warnings.catch_warnings(), progress.shown():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            args.run(args)
    except KeyboardInterrupt:
        _say("interrupted", "repeat the command to resume" if args.resumes else "stopped")
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MemoryError, DivergenceError) as error:
        _say("error", str(error) or "out of memory")
        return 1
    return 0


def _collect_garbage_rarely() -> None:
    """And not at all as the process ends, when its memory is freed anyway."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _keep_compiled_code() -> None:
    """In the cache, unless JAX has been given a place of its own, or the cache is read-only."""
    if jax.config.jax_compilation_cache_dir is None:
        with contextlib.suppress(OSError):
            (folder := cache_of("compiled")).mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _say(kind: str, message: object) -> None:
    print(f"thermojax: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
