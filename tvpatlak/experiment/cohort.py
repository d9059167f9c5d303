"""Repeated scans of one slice: of the paper's phantom, or of the harder one."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators import tomography
from tvpatlak.estimators.loss import estimate_loss
from tvpatlak.experiment.study import Study
from tvpatlak.frames import Frames
from tvpatlak.simulation import scanner
from tvpatlak.simulation.harder_slice import LESIONS, VOXEL, lesion_area, lesion_factor, scan, true_ki, uptake
from tvpatlak.simulation.images import Recipe, Simulated
from tvpatlak.simulation.protocol import FRAMES, PAPER, PLASMA
from tvpatlak.simulation.regions import blocks
from tvpatlak.simulation.simulator import counted, reconstructed
from tvpatlak.tv.grid import FWHM_PER_SIGMA, Grid

GUIDE_SHIFT = 2  # fine pixels, or 2.2 mm
PLAIN, HARDER, SUBJECT = range(2, 5)  # streams of random numbers, kept apart from the study's own


@dataclass(frozen=True)
class Cohort:
    """Scans of one slice: `images` is (scans, frames, rows, columns), and `truth_images` (scans, rows, columns)."""

    study: Study
    images: np.ndarray
    truth_images: np.ndarray
    mask: np.ndarray
    guides: dict[str, np.ndarray]

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.mask, (VOXEL, VOXEL))

    @property
    def truth(self) -> np.ndarray:
        return self.truth_images[:, self.mask]

    @cached_property
    def losses(self) -> list[float]:
        """What `kloss="auto"` finds in each scan. Most recipes are given it, to save finding it again."""
        frames = _frames(self.study)
        means = self.images[..., self.mask].mean(axis=2, dtype=float)
        tasks = [(mean, PLASMA, frames, frames.after(self.study.t_star)) for mean in means]
        return [loss.rate for loss in self.study.map(estimate_loss, tasks, "Estimating loss")]

    @property
    def scans(self) -> list[Simulated]:
        frames, t_star = _frames(self.study), self.study.t_star
        return [Simulated(np.moveaxis(images, 0, -1), self.mask, VOXEL, frames, t_star) for images in self.images]

    def maps(self, recipe: Recipe) -> np.ndarray:
        """Ki of shape (scans, voxels). The recipe gives any guide by name.

        With `bootstrap` in it, the result is the uncertainty map instead.
        """
        options = {**recipe, "guide": self.guides.get(recipe.get("guide", ""))}
        rates = [recipe.get("kloss", 0.0)] * len(self.images)
        if recipe.get("kloss") == "auto" and "bootstrap" not in recipe:
            rates = self.losses
        tasks = [(scan, options | {"kloss": rate}) for scan, rate in zip(self.scans, rates, strict=True)]
        return np.array(self.study.map(estimate, tasks, "Fitting"))

    def error(self, recipe: Recipe) -> float:
        return float(np.abs(self.maps(recipe) / self.truth - 1).mean())

    def resolution(self) -> float:
        """The FWHM, in mm, of the Gaussian that best turns the truth into plain Patlak's map, as in a phantom scan."""
        seen = self.maps({"method": "patlak", "kloss": "auto"}).mean(axis=0)

        def misfit(fwhm: float) -> float:
            blurred = ndimage.gaussian_filter(self.truth_images.mean(axis=0), fwhm / FWHM_PER_SIGMA / VOXEL)[self.mask]
            return -np.dot(blurred, seen) / np.linalg.norm(blurred)

        return round(float(optimize.minimize_scalar(misfit, bounds=(1, 16)).x), 1)


def paper_cohort(study: Study, reversible: bool = True) -> Cohort:
    """Case +0+, or 00+ if not `reversible`, with the early frames that the estimate of loss needs."""
    frames, labels, seeds = _frames(study), study.labels, study.seeds(PLAIN, reversible)
    activity = PAPER.region_curves(frames, reversible)[:, labels]
    method = study.reconstruction or scanner.Reconstruction(study.em_iterations)
    shared = (activity, study.count_scale * frames.duration, method, study.angles)
    parts = study.map(
        _in_the_papers_scanner, [(*shared, seeds[i : i + 7]) for i in range(0, len(seeds), 7)], "Reconstructing"
    )
    images = np.concatenate(parts)
    truth = np.broadcast_to(PAPER.true_ki[labels], (len(seeds), *labels.shape))
    return Cohort(study, images, truth, labels > 0, _guides(study, 0) | {"segmentation": labels})


def _in_the_papers_scanner(
    activity: np.ndarray, gain: np.ndarray, method: scanner.Reconstruction, angles: int, seeds: list
) -> np.ndarray:
    sums = tomography.projector(activity.shape[-1], angles).forward(activity.astype(np.float32))
    return reconstructed(np.array([counted(sums, gain, seed) for seed in seeds]), gain, method, activity.shape[-1])


def harder_cohort(study: Study, *, lesions: bool = False) -> Cohort:
    """Repeated scans of one subject."""
    fine = study.select(study.anatomy.labels)
    factor = uptake(fine, study.seeds(SUBJECT)[0]) * (lesion_factor(fine) if lesions else 1)
    seeds, shared = study.seeds(HARDER, lesions), (_frames(study), study.count_scale, study.em_iterations)
    tasks = [(fine, factor, *shared, seeds[i : i + 8], study.angles) for i in range(0, len(seeds), 8)]
    images = np.concatenate(study.map(scan, tasks, "Scanning"))
    truth = np.broadcast_to(true_ki(fine, factor), (len(seeds), *images.shape[2:]))
    return Cohort(study, images, truth, blocks(fine > 0).mean(axis=0) > 0.5, _guides(study, GUIDE_SHIFT))


def recovery(with_lesions: Cohort, without: Cohort, recipe: Recipe, diameter: float) -> float:
    """Contrast recovery: the change that lesions of one size make in the map, over that in the truth.

    It is the mean over a hot and a cold lesion.
    """
    change = with_lesions.maps(recipe).mean(axis=0) - without.maps(recipe).mean(axis=0)
    true = with_lesions.truth[0] - without.truth[0]
    fine = without.study.select(without.study.anatomy.labels)
    shares = []
    for lesion in LESIONS:
        area = blocks(lesion_area(fine, lesion)).mean(axis=0)[without.mask] > 0.5
        if lesion.diameter == diameter and area.any():
            shares.append(change[area].sum() / true[area].sum())
    return float(np.mean(shares)) if shares else np.nan


def estimate(scan: Simulated, recipe: Recipe) -> np.ndarray:
    ki, result = scan.run(recipe)
    return result.fields["spread"] if result and recipe.get("bootstrap") else ki


def _frames(study: Study) -> Frames:
    return FRAMES[FRAMES.after(min(study.t_star, 1.5))]


def _guides(study: Study, shift: int) -> dict[str, np.ndarray]:
    guides = {"segmentation": np.roll(study.select(study.anatomy.labels), shift, axis=1)[::2, ::2]}
    if study.anatomy.t1 is not None:
        guides["T1"] = blocks(np.roll(study.select(study.anatomy.t1), shift, axis=1)).mean(axis=0)
    return guides
