"""Simulated frames as a user would have them, fitted by the code that fits a user's scan or by a filter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvpatlak.estimators.rivals.filters import hypr_lr
from tvpatlak.frames import Frames
from tvpatlak.io.findings import TOPICS
from tvpatlak.io.image import as_image
from tvpatlak.methods import masked_gaussian
from tvpatlak.patlak import Design, PatlakFit, fit_patlak, pooled_weights
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.fitting import ScanResult, fit_scan
from tvpatlak.simulation.protocol import PLASMA
from tvpatlak.tv.grid import Grid

Recipe = Mapping[str, Any]  # options of `tvpatlak.fit`; or a `rival` and its `setting`, and perhaps `kloss`


@dataclass(frozen=True)
class Simulated:
    """A slice or a volume, with time last."""

    image: np.ndarray
    mask: np.ndarray
    voxel: float
    frames: Frames
    t_star: float

    @property
    def volume(self) -> np.ndarray:
        return self.image if self.mask.ndim == 3 else self.image[:, :, None]

    @property
    def known(self) -> dict[str, Any]:
        """What `tvpatlak.fit` would be told of a real scan, by its files and its user."""
        frames, blood = (self.frames.start, self.frames.duration), (PLASMA.time, PLASMA.activity)
        return {"spacing": self.voxel, "frames": frames, "blood": blood, "mask": self.mask, "t_star": self.t_star}

    def run(self, recipe: Recipe) -> tuple[np.ndarray, ScanResult | None]:
        """Fit the scan by this recipe, whose method is TV-Patlak unless it names another.

        It gives Ki in the mask, and the whole result if `tvpatlak.fit` made one.
        """
        if "rival" in recipe:
            return self._rival(recipe["rival"], recipe["setting"], recipe.get("kloss", 0.0)), None
        options = {"method": "tv", "accept": TOPICS, **self.known, **recipe}
        image = as_image(self.volume, "the simulated scan", options.pop("spacing"))
        result = fit_scan([image], Settings.of(options))
        return result.fields["ki"], result

    def patlak(self, image: np.ndarray, loss: float) -> PatlakFit:
        """The plain fit of an image like this scan's."""
        late = self.frames.after(self.t_star)
        curves, frames = image[self.mask].T[late], self.frames[late]
        return fit_patlak(curves, Design.of(PLASMA, frames, loss), pooled_weights(curves, frames))

    def _rival(self, name: str, setting: Any, loss: float) -> np.ndarray:
        line, grid = self.patlak(self.image, loss), Grid(self.mask, [self.voxel] * self.mask.ndim)
        if name == "gaussian":
            return masked_gaussian(line.ki, grid, setting)
        return hypr_lr(line.ki, self.frames.duration[self.frames.after(self.t_star)] @ line.curves, grid, setting)
