"""The folder of a run: resumable while unfinished, protected once finished."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

import filelock

from thermojax import files


@contextlib.contextmanager
def run_folder(
    out: files.PathLike, settings: files.Json, *, overwrite: bool = False
) -> Iterator[Path]:
    """Claim `out` for one run, and yield the folder for its checkpoints.

    A run is finished once `out/computer.npz` exists, so write that last. An unfinished run with
    the same JSON `settings` is resumed. Anything else in the way is an error unless `overwrite`,
    and even then an old result stays until the new one replaces it.

    Args:
        out: The run's folder, which is made if need be, and locked until the `with` block ends.
        settings: Plain JSON values that identify the run.
        overwrite: Whether to go ahead despite a finished run, or an unfinished one with other
            settings, whose checkpoints are then deleted. False by default.

    Yields:
        The path `out/unfinished`, to give `train` as its `checkpoints`. Its checkpoints are deleted
        when the block ends without an error.

    Raises:
        FileExistsError: If another run is using the folder. Without `overwrite`, also if it holds a
            finished run, or the checkpoints of one with other settings.
    """
    out = Path(out)
    checkpoints = out / "unfinished"
    record, settings = checkpoints / "settings.json", json.loads(files.to_json(settings))
    out.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(out / ".lock", blocking=False).acquire()
    except filelock.Timeout as error:
        raise FileExistsError(f"another run is using {out}") from error
    with lock:
        earlier = unfinished(out)
        taken = (out / "computer.npz").exists() or (not earlier and (out / "metrics.json").exists())
        if taken and not overwrite:
            raise FileExistsError(
                f"{out} holds a finished run: choose another --out, or --overwrite"
            )
        if earlier not in (None, settings) and any(checkpoints.glob("*.npz")) and not overwrite:
            then = earlier or {}
            changed = ", ".join(n for n in settings | then if settings.get(n) != then.get(n))
            raise FileExistsError(
                f"{out} holds an unfinished run that differs in {changed}: repeat its command to "
                "resume it, choose another --out, or --overwrite"
            )
        if earlier != settings:
            _clear(checkpoints)
            files.write_json(record, settings)
        yield checkpoints
        _clear(checkpoints)


def unfinished(out: Path) -> files.Json | None:
    """The settings of the unfinished run in a folder, if it has one."""
    record = out / "unfinished" / "settings.json"
    return json.loads(record.read_text()) if record.exists() else None


def _clear(checkpoints: Path) -> None:
    if (record := checkpoints / "settings.json").exists():  # or else the folder is not ours
        for path in (*checkpoints.glob("*.npz"), *checkpoints.glob(".*.partial"), record):
            path.unlink()
        with contextlib.suppress(OSError):
            checkpoints.rmdir()
