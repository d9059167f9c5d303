"""What a method is: a function from a scan to a map, with any settings to fix or to tune."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tvpatlak._shared.options import Accepts
from tvpatlak._shared.own_code.functions import OwnFunction
from tvpatlak.tv.grid import Grid

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Filter:
    """A filter with which a method ends. `make` gives it for a grid in mm, and for the value of the method's `setting`.

    A comparison applies it itself, so that all of its widths share one run of the method.
    """

    setting: str
    make: Callable[[Grid, Any], Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True)
class Method:
    """A function that takes a scan and its settings as keywords, and returns Ki as an image.

    Attributes:
        about: what it is, in the words of an experiment's page.
        accepts: what each of its settings may be, such as `Range(1, 15, whole=True)`.
        fixed: the settings that have one value.
        candidates: the settings that are tuned, each with its values. The best is chosen on separate noise.
        starts_from: 'fit' for the scan's own plain fit, 'pooled' for one with pooled weights, or 'counts'.
        needs_three: it measures the noise by the residuals, so two fitted frames will not do.
    """

    name: str
    function: Callable[..., Any] | OwnFunction
    about: str
    accepts: Mapping[str, Accepts] = field(default_factory=dict)
    fixed: Settings = field(default_factory=dict)
    candidates: Mapping[str, Sequence] = field(default_factory=dict)
    last_filter: Filter | None = None
    starts_from: str = "fit"
    needs_three: bool = False

    @property
    def own(self) -> OwnFunction | None:
        """The user's function, if the method is theirs."""
        return self.function if isinstance(self.function, OwnFunction) else None

    @property
    def filter_setting(self) -> str:
        return self.last_filter.setting if self.last_filter else ""

    def keywords(self, settings: Settings) -> Settings:
        """What the function itself is given: the fixed settings and these, but for that of the last filter."""
        return {name: value for name, value in {**self.fixed, **settings}.items() if name != self.filter_setting}

    def filtered(self, maps: np.ndarray, grid: Grid, settings: Settings) -> np.ndarray:
        """The maps after the method's last filter. They have a row of Ki for each scan, and the `grid` is in mm."""
        value = {**self.fixed, **settings}.get(self.filter_setting)
        if self.last_filter is None or not value:
            return maps
        return np.array(list(map(self.last_filter.make(grid, value), maps)))


@dataclass(frozen=True)
class Mapped:
    """What one of our methods may return in place of an image: Ki in the mask, and what else it found."""

    ki: np.ndarray
    details: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
