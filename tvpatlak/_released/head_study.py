"""Scans of the realistic head, fitted by the same code as a user's, and the measures of their maps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
import pandas as pd

from tvpatlak._released.recipes import Later, Recipe, Simulated
from tvpatlak.beyond.phantoms.head import DIAMETERS, FRAMES, KINDS, T_STAR, Head, t1_image
from tvpatlak.metrics import rmse
from tvpatlak.scan.motion import rigid
from tvpatlak.simulation.cache import cached
from tvpatlak.simulation.measuring import regional_error
from tvpatlak.simulation.study import Study

Candidates = Mapping[str, Recipe | list[Recipe]]
NOISE_LEVELS = (0.1, 0.25)
HEADS = 5  # the purpose of these random numbers


@dataclass(frozen=True)
class Visit:
    """One scan of one head. `poses` has a row for each frame; with `halfway`, a move comes in mid-frame."""

    seed: int
    voxel: float
    noise: float
    with_lesions: bool = True
    poses: np.ndarray | None = None
    halfway: bool = False

    @property
    def head(self) -> Head:
        return _head(self.seed, self.voxel, self.with_lesions)

    def without_lesions(self) -> "Visit":
        return replace(self, with_lesions=False)

    def image(self) -> np.ndarray:
        image = self.head.scan(self.noise, poses=self.poses)
        if self.halfway and self.poses is not None:
            later = self.head.scan(self.noise, poses=np.vstack([self.poses[1:], self.poses[-1:]]))
            image = (image + later) / 2  # both have the same noise
        return image

    def scan(self) -> Simulated:
        return Simulated(self.image(), self.head.mask, self.voxel, FRAMES, T_STAR, np.moveaxis(self.head.clean, 0, -1))


@dataclass(frozen=True)
class Outcome:
    """Ki in the brain, its RMS error as a share of the mean, and what else the fit gave.

    `misplaced` is how far a guide lay from its true place in the end, in mm.
    """

    ki: np.ndarray
    error: float
    recipe: Recipe
    warnings: Sequence[str] = ()
    poses: np.ndarray | None = None
    scores: Mapping[str, float] | None = None
    misplaced: float = 0.0

    @property
    def warned(self) -> str:
        return "yes" if self.warnings else "no"


def visits(study: Study, subjects: int, noise: float) -> list[Visit]:
    """Each of a different head."""
    seeds = study.vary(realizations=1 if study.quick else subjects).seeds(HEADS)
    return [Visit(int(seed.generate_state(1)[0]), 5.0 if study.quick else 2.5, noise) for seed in seeds]


def outcomes(study: Study, scans: Sequence[Visit], recipes: Candidates) -> list[dict[str, Outcome]]:
    """For each scan, each recipe's outcome. Of a list of recipes, the one nearest to the truth counts."""
    return study.map(fit_all, [(visit, dict(recipes)) for visit in scans], "Fitting heads")


def fit_all(visit: Visit, recipes: Candidates) -> dict[str, Outcome]:
    """Each fit is kept by itself, since chapters share some. The head is scanned only if one is missing."""
    scan, best = Later(Visit.scan, visit), {}
    for name, given in recipes.items():
        tried = [cached(_outcome, visit, scan, recipe) for recipe in (given if isinstance(given, list) else [given])]
        best[name] = min(tried, key=lambda outcome: outcome.error)
    return best


@lru_cache(maxsize=4)
def _head(seed: int, voxel: float, with_lesions: bool) -> Head:
    return Head(seed, voxel, with_lesions)


def _outcome(visit: Visit, scan: Later[Simulated], recipe: Recipe) -> Outcome:
    """The recipe gives any guide by its pose. With `scored`, the methods are also compared on held-out frames."""
    head, options = visit.head, {"motion": "off", **recipe}
    scored = options.pop("scored", False)
    pose = options.get("guide", np.zeros(6))
    if "guide" in options:
        options["guide"] = t1_image(head, pose)
    ki, result = scan.value.run(options)
    if result is None:
        return Outcome(ki, rmse(ki, head.truth), recipe)
    placed = np.array(result.provenance.get("GuideToPET", np.eye(4))) @ rigid.matrix(pose, head.centre)
    return Outcome(
        ki=ki,
        error=rmse(ki, head.truth),
        recipe=recipe,
        warnings=result.notes.warnings,
        poses=result.motion.poses if result.motion else None,
        scores=result.scores if scored else None,
        misplaced=rigid.displacement(placed, head.voxel * np.argwhere(head.mask)),
    )


def with_and_without_lesions(study: Study, scans: Sequence[Visit], recipes: Candidates) -> list[dict[str, tuple]]:
    """As `outcomes`, each paired with that of the same recipe and noise on the head without its lesions."""
    sick = outcomes(study, scans, recipes)
    chosen = [{name: {**one.recipe, "scored": False} for name, one in found.items()} for found in sick]
    well = study.map(fit_all, list(zip(map(Visit.without_lesions, scans), chosen, strict=True)), "Fitting heads")
    return [{name: (one[name], other[name]) for name in recipes} for one, other in zip(sick, well, strict=True)]


def lesions(head: Head, kind: str, diameter: float) -> list[np.ndarray]:
    """The brain's voxels in each lesion of this kind and size."""
    found = (head.inside(one)[head.mask] > 0.5 for one in head.lesions if (one.kind, one.diameter) == (kind, diameter))
    return [voxels for voxels in found if voxels.any()]


def in_lesions(
    scans: Sequence[Visit], results: Sequence[dict[str, tuple]], field: Callable[[Visit, Outcome, Outcome], np.ndarray]
) -> pd.DataFrame:
    """Each lesion's mean of a `field`, which is made of the outcomes with and without lesions. Methods are columns."""
    rows = {}
    for visit, result in zip(scans, results, strict=True):
        fields = {name: field(visit, *pair) for name, pair in result.items()}
        for kind, size in product(KINDS, sorted(set(DIAMETERS))):
            for number, voxels in enumerate(lesions(visit.head, kind, size)):
                means = {name: values[voxels].mean() for name, values in fields.items()}
                rows[visit.noise, kind, size, visit.seed, number] = means
    return pd.DataFrame(rows).T.rename_axis(["noise", "kind", "size", "head", "lesion"])


def regional_noise(head: Head, error: np.ndarray, diameter: float) -> float:
    """The standard deviation of a map's error, averaged over a sphere anywhere in the brain."""
    return regional_error(error, head.mask, head.voxel, diameter)
