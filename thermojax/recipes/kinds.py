"""The kinds of recipe. To add one, give it a class of settings, and a `Kind` here."""

from collections.abc import Callable
from typing import Any, NamedTuple

from thermojax.recipes import action_student, generative, pathwise, settings
from thermojax.recipes.blank import usual_blank
from thermojax.recipes.listening import phases as listening
from thermojax.recipes.listening import planning


class Kind(NamedTuple):
    """All that the pipeline asks of a kind of recipe.

    Attributes:
        blank: `(dataset, recipe, physics, clock)` gives an untrained computer. The clock may be
            None, for one that suits the physics.
        planned: `(dataset, recipe, start)` gives the start with the recipe's choices, or raises an
            error that names one which cannot be kept. Planning twice changes nothing.
        trained: `(key, driver, dataset, recipe, planned)` runs the phases.
    """

    blank: Callable[..., Any]
    planned: Callable[..., Any]
    trained: Callable[..., Any]


_KINDS = {
    settings.ActionRecipe: Kind(usual_blank, action_student.planned, action_student.trained),
    settings.PathwiseRecipe: Kind(usual_blank, pathwise.planned, pathwise.trained),
    settings.SignalRecipe: Kind(planning.blank, planning.planned, listening.trained),
    settings.GeneratorRecipe: Kind(generative.blank, generative.planned, generative.trained),
}


def kind_of(recipe: object) -> Kind:
    for settings_class, kind in _KINDS.items():
        if isinstance(recipe, settings_class):
            return kind
    names = ", ".join(each.__name__ for each in _KINDS)
    raise TypeError(f"a recipe is one of {names}, not a {type(recipe).__name__}")
