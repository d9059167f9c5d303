"""Recipes for fitting a simulated scan, and the rivals that they could name."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from tvpatlak._released.first_rivals import nonlocal_means, reweighted_tv, second_order_tv
from tvpatlak.beyond.phantoms.images import Recipe as Recipe
from tvpatlak.beyond.phantoms.images import Simulated
from tvpatlak.beyond.rivals.filters import hypr_lr as hypr_lr
from tvpatlak.beyond.rivals.filters import spatiotemporal_means
from tvpatlak.tv.grid import Grid

T = TypeVar("T")
EARLY = (slice(0, 6), slice(6, 9))  # non-local means gets the sums of these frames, of the rest before t*, and after it


class Later(Generic[T]):
    """A call that is made when its `value` is first needed. In a key of the cache, the call stands for its value."""

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments
        self._values: list[T] = []

    @property
    def value(self) -> T:
        if not self._values:
            self._values.append(self._function(*self._arguments))
        return self._values[0]

    def __reduce__(self) -> tuple:
        return Later, (self._function, *self._arguments)


def earlier_rival(scan: Simulated, name: str, setting: Any, grid: Grid, loss: float) -> np.ndarray:
    line, late = scan.patlak(scan.image, loss), scan.frames.after(scan.t_star)

    def sums(image: np.ndarray) -> np.ndarray:
        parts = (late, *EARLY, slice(EARLY[-1].stop, late.start))
        return np.array([scan.frames.exposure[part] @ image[scan.mask].T[part] for part in parts])

    if name == "means" and scan.clean is not None:  # it is told the level of the noise
        of_ki = np.std(line.ki - scan.patlak(scan.clean, loss).ki)
        levels = np.append(of_ki, sums(scan.image - scan.clean).std(axis=1))
        return spatiotemporal_means(line.ki, sums(scan.image), levels, grid, setting)
    if name == "nonlocal_means":
        return nonlocal_means(line.ki, grid, *setting)
    method = {"reweighted_tv": reweighted_tv, "second_order_tv": second_order_tv}[name]
    return method(line.ki, setting[0] * line.precision[0], grid, setting[1])  # type: ignore[operator]
