"""Runs that an earlier release began, under other defaults or in an older format."""

from dataclasses import fields, is_dataclass, replace
from pathlib import Path

from jaxtyping import PyTree

from thermojax.computers.computer import Computer
from thermojax.data import Dataset, Preprocessing
from thermojax.files import Json
from thermojax.recipes import settings
from thermojax.recipes.folder import unfinished

DEFAULTS = 3  # the version of the recipes' defaults in a run's settings; 1 and 2 were not recorded
_KINDS = {
    frozenset(each.name for each in fields(kind)): kind
    for kind in vars(settings).values()
    if isinstance(kind, type) and is_dataclass(kind)
}


def from_record(record: PyTree) -> PyTree:
    """The recipe that was stored as these JSON values."""
    if isinstance(record, dict):
        return _KINDS[frozenset(record)](**{k: from_record(v) for k, v in record.items()})
    return tuple(record) if isinstance(record, list) else record


def in_progress(
    out: Path, recipe: settings.Recipe, now: Json, asked: Json
) -> tuple[settings.Recipe, Json]:
    """The recipe and settings to use in a folder.

    A run that began under other defaults keeps its own, if it is for the same data and computer,
    and has the settings that were `asked` for.
    """
    then = unfinished(out)
    if not then or then.get("defaults") == DEFAULTS or "validation" not in then:
        return recipe, now
    old, rest = from_record(then["recipe"]), {"recipe": None, "defaults": None}
    same = then | rest == now | rest and _purpose(old) == _purpose(recipe)
    agreed = all(getattr(old, name) == value for name, value in asked.items())
    return (old, then) if same and agreed else (recipe, now)


def unbent(start: Computer, train: Dataset) -> Computer:
    """The computer without the asinh transform of heavy tails, which earlier defaults lacked."""
    if start.preprocessing.knee is None:
        return start
    return replace(start, preprocessing=Preprocessing.fit(train.inputs))


def _purpose(recipe: settings.Recipe) -> PyTree:
    """The parts of a recipe that only the user chooses, which no change of defaults affects."""
    if isinstance(recipe, settings.ActionRecipe):
        return "action"
    chosen = recipe.choose()
    learned = chosen.wiring if chosen.wiring and chosen.wiring.epochs else None
    return type(chosen.start), learned, chosen.heat_budget, chosen.imperfections
