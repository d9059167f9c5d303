"""The slices of Part II, with the tuner that Chapter 9 had."""

from collections.abc import Sequence

from tvpatlak.beyond.phantoms.images import Recipe
from tvpatlak.beyond.phantoms.slices import *  # noqa: F403
from tvpatlak.beyond.phantoms.slices import Cohort
from tvpatlak.simulation.tuning import best_settings


def best(tuning: Cohort, recipes: Sequence[Recipe]) -> Recipe:
    return best_settings({"recipe": recipes}, lambda choice: tuning.error(choice["recipe"]))["recipe"]
