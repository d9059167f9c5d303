"""One way to fit any simulated scan: by the code that fits a user's, or by a rival."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_nl_means

from tvpatlak._moved import old_names
from tvpatlak.frames import Frames
from tvpatlak.methods import masked_gaussian
from tvpatlak.patlak import Design, PatlakFit, fit_patlak, pooled_weights
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.fitting import ScanResult, fit_scan
from tvpatlak.scan.read.image import as_image
from tvpatlak.simulation.protocol import PLASMA
from tvpatlak.tv.grid import Grid

T = TypeVar("T")
Recipe = Mapping[str, Any]  # options of `tvpatlak.fit`; or a `rival` and its `setting`, and perhaps `kloss`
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


@dataclass(frozen=True)
class Simulated:
    """A slice or a volume, with time last. The one rival that is told the level of the noise gets it from `clean`."""

    image: np.ndarray
    mask: np.ndarray
    voxel: float
    frames: Frames
    t_star: float
    clean: np.ndarray | None = None

    @property
    def volume(self) -> np.ndarray:
        return self.image if self.mask.ndim == 3 else self.image[:, :, None]

    @property
    def known(self) -> dict[str, Any]:
        """What `tvpatlak.fit` would be told of a real scan, by its files and its user."""
        frames, blood = (self.frames.start, self.frames.duration), (PLASMA.time, PLASMA.activity)
        return {"spacing": self.voxel, "frames": frames, "blood": blood, "mask": self.mask, "t_star": self.t_star}

    def run(self, recipe: Recipe) -> tuple[np.ndarray, ScanResult | None]:
        """Ki in the mask, and the whole result unless it is a rival's."""
        if "rival" in recipe:
            return self._rival(recipe["rival"], recipe["setting"], recipe.get("kloss", 0.0)), None
        options = {**self.known, **recipe}
        image = as_image(self.volume, "the simulated scan", options.pop("spacing"))
        result = fit_scan([image], Settings.of(options))
        return result.fields["ki"], result

    def _rival(self, name: str, setting: Any, loss: float) -> np.ndarray:
        late, grid = self.frames.after(self.t_star), Grid(self.mask, [self.voxel] * self.mask.ndim)

        def patlak(curves: np.ndarray) -> PatlakFit:
            frames = self.frames[late]
            return fit_patlak(curves[late], Design.of(PLASMA, frames, loss), pooled_weights(curves[late], frames))

        def sums(curves: np.ndarray) -> np.ndarray:
            parts = (late, *EARLY, slice(EARLY[-1].stop, late.start))
            return np.array([self.frames.exposure[part] @ curves[part] for part in parts])

        curves = self.image[self.mask].T
        line = patlak(curves)
        match name:
            case "gaussian":
                return masked_gaussian(line.ki, grid, setting)
            case "hypr_lr":
                return hypr_lr(line.ki, self.frames.duration[late] @ curves[late], grid, setting)
            case "means" if self.clean is not None:
                clean = self.clean[self.mask].T
                levels = np.append(np.std(line.ki - patlak(clean).ki), sums(curves - clean).std(axis=1))
                return spatiotemporal_means(line.ki, sums(curves), levels, grid, setting)
        released = __getattr__(name)
        if name == "nonlocal_means":
            return released(line.ki, grid, *setting)
        return released(line.ki, setting[0] * line.precision[0], grid, setting[1])


def hypr_lr(ki: np.ndarray, composite: np.ndarray, grid: Grid, fwhm: float) -> np.ndarray:
    """Each frame becomes the composite times the ratio of both, smoothed. That is linear, so it can act on Ki."""
    return composite * masked_gaussian(ki, grid, fwhm) / masked_gaussian(composite, grid, fwhm)


def spatiotemporal_means(
    ki: np.ndarray, others: np.ndarray, noise: np.ndarray, grid: Grid, strength: float
) -> np.ndarray:
    """Non-local means whose patches also span time (Dutta et al. 2013), in a search window of 5×5×5 voxels.

    Time enters as `ki` and `others`, a few sums of frames that hold all of their signal and less of their noise.
    `noise` is the standard deviation of each.
    """
    inside = grid.mask[grid.box]
    nearest = tuple(ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))
    channels = [grid.image(values / sd)[grid.box][nearest] for values, sd in zip((ki, *others), noise, strict=True)]
    smooth = denoise_nl_means(np.stack(channels, axis=-1), 3, 2, strength, sigma=1, channel_axis=-1)
    return noise[0] * smooth[..., 0][inside]


__getattr__ = old_names(__name__)
