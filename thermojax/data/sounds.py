"""WAV and FLAC files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from thermojax.data import signals
from thermojax.data.schema import Schema
from thermojax.plumbing.progress import counted

SUFFIXES = (".wav", ".wave", ".flac")
_HIGHEST_RATE = 16_000  # unless more is asked for: the time to simulate grows with it
_UNSTATED = 2**31 - 2**13  # a recorder that writes to a pipe claims at least this many bytes


def read_sound(file: Path | IO[bytes], name: object, rate: float | None) -> tuple[np.ndarray, int]:
    """Samples `(time, channels)` and their rate. `rate` is what they will be resampled to."""
    import soundfile

    try:
        with soundfile.SoundFile(file) as sound:
            own, claimed, log = sound.samplerate, sound.frames, sound.extra_info
            signals.check_length(claimed * min((rate or _HIGHEST_RATE) / own, 1), name)
            samples = sound.read(dtype="float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        cause = error.error_string.strip(" .")
        raise ValueError(f"{name} is empty, cut off, or no WAV or FLAC file ({cause})") from error
    stated = re.search(r"^\s*data\s*: (\d+) \(should be (\d+)\)", log, re.M)
    if len(samples) < claimed or (stated and int(stated[2]) < int(stated[1]) < _UNSTATED):
        raise ValueError(f"{name} is cut off: it holds less sound than its header says")
    if not len(samples):
        raise ValueError(f"{name} is empty")
    return samples, own


def read_sounds(
    paths: Sequence[Path], like: Schema | None, rate: float | None
) -> tuple[signals.Recordings, float]:
    """The recordings, and their common rate: the computer's, `rate`, or their lowest up to 16 kHz.

    Channels are mixed for a computer with one input, and in training if any file has just one.
    """
    rate = like.rate if like and like.rate else rate
    sounds = counted(lambda path: read_sound(path, path, rate), paths, "reading")
    rate = rate or min(_HIGHEST_RATE, *(own for _, own in sounds))
    mono = like.inputs == 1 if like else any(row.shape[1] == 1 for row, _ in sounds)
    rows = []
    for path, (row, own) in zip(paths, sounds, strict=True):
        row = row.mean(axis=1, keepdims=True) if mono else row
        if like and row.shape[1] != like.inputs:
            raise ValueError(
                f"the computer takes {like.inputs} channels, but {path} has {row.shape[1]}"
            )
        if not np.ptp(row, axis=0).any():
            raise ValueError(f"{path} is silent")
        signals.check_length(len(row) * rate / own, path)
        rows.append(signals.resampled(row, rate / own))
    return signals.stacked(rows, paths), float(rate)
