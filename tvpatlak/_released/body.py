"""Bodies with their own runner, as Chapters 14 and 15 had them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tvpatlak._released.recipes import Later, Recipe, Simulated
from tvpatlak.beyond.phantoms.body import DIAMETERS as DIAMETERS
from tvpatlak.beyond.phantoms.body import HOSTS as HOSTS
from tvpatlak.beyond.phantoms.body import NOISE as NOISE
from tvpatlak.beyond.phantoms.body import VOXEL, Body
from tvpatlak.beyond.phantoms.subjects import BODY_STREAM
from tvpatlak.metrics import rmse
from tvpatlak.simulation.cache import cached
from tvpatlak.simulation.study import Study

QUICK_VOXEL = 5.5  # the smallest tumour still holds the centre of one


@dataclass(frozen=True)
class Outcome:
    """A map's RMS error as a share of the mean, its bias in each tumour, and whether the fit warned of dimmed foci."""

    error: float
    biases: pd.Series
    warned: bool
    ki: np.ndarray | None = None  # in the mask


def bodies(study: Study, subjects: int) -> list[Body]:
    seeds = study.vary(realizations=1 if study.quick else subjects).seeds(BODY_STREAM)
    return [Body(int(seed.generate_state(1)[0]), QUICK_VOXEL if study.quick else VOXEL) for seed in seeds]


def outcomes(study: Study, subjects: Sequence[Body], noise: float, recipes: Mapping[str, Recipe]) -> list[dict]:
    """For each body, each recipe's `Outcome`."""
    return study.map(_fit_all, [(replace(body), noise, dict(recipes)) for body in subjects], "Fitting bodies")


def _fit_all(body: Body, noise: float, recipes: Mapping[str, Recipe]) -> dict[str, Outcome]:
    """Each fit is kept by itself, since chapters share some."""
    scanned = Later(_scanned, body, noise)
    return {name: cached(_outcome, scanned, recipe) for name, recipe in recipes.items()}


def _scanned(body: Body, noise: float) -> tuple[Body, Simulated]:
    body = replace(body)  # what it computes is large, and belongs in no key of the cache
    return body, body.scan(noise)


def _outcome(scanned: Later[tuple[Body, Simulated]], recipe: Recipe) -> Outcome:
    body, scan = scanned.value
    ki, result = scan.run({"motion": "off", **recipe})  # a body is no head
    warned = result is not None and any(doubt.topic == "foci" for doubt in result.notes.doubts)
    return Outcome(rmse(ki, body.truth), body.biases(ki), warned, ki)
