"""How the checkpoints of earlier releases differ from today's.

| Format | What it lacks |
|---|---|
| 1 | Sketches (fingerprints of a run). It has moments of the initial parameters and the data |
| 2 | A heat budget's multiplier, for the budget was a penalty. Some lack the potential's sketch |
| 3 | Notes. `learn_on_chip` wrote its survey into every report of the history |

A run that began in format 1 goes on writing format 1.
"""

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from thermojax import files

OPTIONAL_SKETCHES = ("potential",)
_SURVEY = "survey "  # begins the name of each figure of the survey, in a report
_ROW_WEIGHTS = 7  # in a moment, the rows weigh 1 to 7 in turn, so that their order counts


def version_of(path: Path) -> int:
    """A checkpoint's format, even if this release cannot read it."""
    return files.read_versioned(path, "checkpoint", sys.maxsize)[1]["format_version"]


def format_1_identity(tables: Iterable[np.ndarray]) -> files.Json:
    """The part of format 1's meta that tells one run from another, from its start and data."""
    return {"format_version": 1, "moments": [_moment(rows) for rows in tables]}


def format_1_differences(meta: files.Json, identity: files.Json, tolerance: float) -> list[str]:
    """What sets the run of this `meta` apart from the run with this `format_1_identity`."""
    theirs, mine = meta.get("moments", []), identity["moments"]
    same = len(theirs) == len(mine) and np.allclose(theirs, mine, rtol=tolerance, atol=0)
    return [] if same else ["data or start"]


def _moment(rows: np.ndarray) -> float:
    squares = np.einsum("ij,ij->i", rows, rows, dtype=np.float64)
    return float(squares @ (1 + np.arange(len(rows)) % _ROW_WEIGHTS))


def with_multiplier(saved: list, meta: files.Json, first_dual: list[np.ndarray]) -> list:
    """The saved arrays. In format 2, a new multiplier takes over from the budget's penalty."""
    return saved + first_dual if meta["format_version"] == 2 else saved


def with_notes(meta: files.Json) -> files.Json:
    """The meta, with a survey that its history holds moved to its notes."""
    reports = meta.get("history", [])
    if "notes" in meta or not reports or f"{_SURVEY}runs" not in reports[-1]:
        return meta
    survey = {name: float(reports[-1][_SURVEY + name]) for name in ("force", "motion", "runs")}
    flags = "blank", "linear", "remembers"
    survey |= {name: bool(float(reports[-1][_SURVEY + name])) for name in flags}
    noted = {_SURVEY + name for name in survey}
    history = [{name: row[name] for name in row if name not in noted} for row in reports]
    notes = {"survey_runs": int(survey.pop("runs")), "scales": survey}
    return meta | {"history": history, "notes": notes}
