"""The methods that start from the counts, and the search for their best settings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np

from tvpatlak._shared.options import Range
from tvpatlak.estimators.filters import gaussian
from tvpatlak.estimators.methods.direct import ki_iterates
from tvpatlak.estimators.methods.kernel import COMPOSITES, composite_images, kernel_matrix
from tvpatlak.estimators.scans import SimulatedScan

Settings = dict[str, Any]
Error = Callable[[np.ndarray], float]  # it gives the error of maps that have a row for each scan

# Each setting's values. The search ends where the error stops falling, so those far from the best cost nothing.
CANDIDATES: Mapping[str, Sequence] = {
    "iterations": (1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64, 90, 128, 180, 256),
    "fwhm": (0, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8.5, 10, 12, 15),  # mm, of the Gaussian filter on Ki
    "nested_steps": (1, 2, 4, 8, 16, 32, 64, 128),
    "composites": COMPOSITES,
    "composite_fwhm": (0, 2, 3, 4, 5.5, 7.5, 10, 14),  # mm
    "neighbours": (0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 1),  # as a share of the window
    "window": (3, 5, 7, 9, 13, 17),  # voxels
}
ACCEPTS: Mapping[str, Range | tuple[str, ...]] = {
    **dict.fromkeys(("iterations", "nested_steps"), Range(1, 10_000, whole=True)),
    **dict.fromkeys(("fwhm", "composite_fwhm"), Range(0, 200)),
    "composites": COMPOSITES,
    "neighbours": Range(0.001, 1),
    "window": Range(1, 17, whole=True),
}
NESTED = {"nested_steps": 4}
KERNEL = {"composites": "whole", "neighbours": 0.5, "composite_fwhm": 4, "window": 5}
QUICK_ITERATIONS = 8
LEAST_GAIN = 0.01  # a step of the search must lower the error by this share. Smaller gains differ between scans


@dataclass(frozen=True)
class FromCounts:
    """A method that starts from the counts.

    `start` has the settings from which a search starts, other than the iterations and the filter.
    """

    start: Mapping[str, Any]

    @property
    def candidates(self) -> dict[str, Sequence]:
        return {name: CANDIDATES[name] for name in ("iterations", "fwhm", *self.start)}

    def __call__(self, scan: SimulatedScan, iterations: int, fwhm: float = 0, **model: Any) -> np.ndarray:
        maps = self._iterates(scan, partial(composite_images, scan), **model)
        ki = next(islice(maps, iterations - 1, None))
        return scan.grid.image(gaussian(scan.grid_in_mm, fwhm)(ki))

    def search(
        self,
        scans: Sequence[SimulatedScan],
        error: Error,
        quick: bool = False,
        given: Mapping[str, Sequence] | None = None,
    ) -> Settings:
        """Each setting in turn is moved while the error falls. Every trial gets its own best iteration and filter.

        A `quick` search finds only those two, among few iterations. Values that are `given` replace the usual ones.
        """
        candidates = {**CANDIDATES, **(given or {})}
        counts = sorted(candidates["iterations"])
        stops = [count for count in counts if count <= QUICK_ITERATIONS or not quick] or counts[:1]
        filters = {fwhm: gaussian(scans[0].grid_in_mm, fwhm) for fwhm in candidates["fwhm"]}
        composites = [cache(partial(composite_images, scan)) for scan in scans]

        @cache
        def trial(**model: Any) -> tuple[float, Settings]:
            runs = [self._iterates(scan, own, **model) for scan, own in zip(scans, composites, strict=True)]
            return _best_iterate(runs, filters, error, stops)

        def error_with(name: str, value: Any) -> float:
            return trial(**model | {name: value})[0]

        model = {name: _start_among(candidates[name], start) for name, start in self.start.items()}
        for name in () if quick else self.start:
            model[name] = descend(partial(error_with, name), candidates[name], model[name])
        return trial(**model)[1] | model

    def _iterates(
        self, scan: SimulatedScan, composites_of: Callable[[str], np.ndarray], **given: Any
    ) -> Iterator[np.ndarray]:
        model, kernel = {**self.start, **given}, None
        if "window" in model:
            fwhm = model["composite_fwhm"] / (scan.pixel * scan.spacing)
            images = composites_of(model["composites"])
            kernel = kernel_matrix(images, scan.mask, fwhm, model["window"], model["neighbours"])
        return ki_iterates(scan, kernel, model.get("nested_steps", 0))


DIRECT, KERNEL_EM, DIRECT_KERNEL = FromCounts(NESTED), FromCounts(KERNEL), FromCounts(KERNEL | NESTED)


def descend(error: Callable[[Any], float], values: Sequence, start: Any) -> Any:
    """Step through the values from `start` until neither neighbour has less error. Words have no order."""
    if isinstance(start, str):
        best = min(values, key=error)
        return best if error(best) < (1 - LEAST_GAIN) * error(start) else start
    index = values.index(start)
    for step in (-1, 1):
        while 0 <= index + step < len(values) and error(values[index + step]) < (1 - LEAST_GAIN) * error(values[index]):
            index += step
    return values[index]


def _start_among(values: Sequence, usual: Any) -> Any:
    return usual if usual in values else values[len(values) // 2]


def _best_iterate(
    runs: Sequence[Iterator[np.ndarray]], filters: Mapping[float, Callable], error: Error, stops: Sequence[int]
) -> tuple[float, Settings]:
    least = np.inf
    best: Settings = {}
    for iterations, maps in enumerate(islice(zip(*runs, strict=True), stops[-1]), 1):
        if iterations not in stops:
            continue
        errors = {fwhm: error(np.array([smooth(ki) for ki in maps])) for fwhm, smooth in filters.items()}
        fwhm = min(errors, key=errors.__getitem__)
        if errors[fwhm] > (1 - LEAST_GAIN) * least:
            return min(errors[fwhm], least), best  # settings are judged by how far they could go
        least, best = errors[fwhm], {"iterations": iterations, "fwhm": fwhm}
    return least, best
