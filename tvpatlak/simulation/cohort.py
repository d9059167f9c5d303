"""Controls, and patients whose temporal and parietal Ki is lower, as it is in Alzheimer's disease."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from tvpatlak._shared import progress
from tvpatlak._shared.lazy import cached_property
from tvpatlak.estimators.motion import rigid
from tvpatlak.estimators.motion.registration import Volume
from tvpatlak.input_function import InputFunction
from tvpatlak.io.grids import resample
from tvpatlak.io.image import open_image
from tvpatlak.kinetics import Rates
from tvpatlak.simulation.datasets import IMAGE_SPACE_SIDECAR, PET_FRAMES, put, put_scan, put_truth
from tvpatlak.simulation.head import BACKGROUND, SCALP, noisy, random_pose
from tvpatlak.simulation.protocol import DATA, plasma_activity
from tvpatlak.simulation.regions import REGIONS
from tvpatlak.tv.grid import FWHM_PER_SIGMA

AFFECTED, FALL = ("temporal lobes", "parietal lobes"), 0.15
# Between people, as standard deviations of logarithms: uptake as a whole and in each region, the input, and head size.
GLOBAL_SPREAD, REGIONAL_SPREAD, DOSE_SPREAD, CLEARANCE_SPREAD, SIZE_SPREAD = 0.08, 0.03, 0.15, 0.1, 0.03
GLUCOSE, GLUCOSE_SPREAD = 5.2, 0.08  # mmol/L. FDG competes with it, so Ki falls as it rises
PSF_FWHM, NOISE = 6.0, 0.15  # in mm; and in the last frame, as a share of the brain's mean
VOXEL, SHAPE, CENTRE = 3.0, (66, 80, 66), np.array([0.0, -18, 6])  # of the image, in mm of the template
STEP, MARGIN = 2, 16  # mm between the points at which blurred regions are kept, and of room around the template

README = f"""Simulated dynamic FDG-PET of controls and patients, written by `tvpatlak example`. No person was scanned.

In patients, Ki is {FALL:.0%} lower in the {" and the ".join(AFFECTED)}. People differ in plasma glucose, in
their input, in uptake as a whole ({GLOBAL_SPREAD:.0%}) and in each region ({REGIONAL_SPREAD:.0%}), and in the size and
position of the head. Each region is uniform, and tracer is trapped for good (k4 = 0). The scalp takes up tracer. The
images have noise, and a resolution of about {PSF_FWHM:g} mm.

derivatives/truth holds each person's model-labelled regions and true Ki at 1 mm, and a table of that Ki by region.

"""


@dataclass(frozen=True)
class Person:
    seed: int
    is_patient: bool = False

    @property
    def glucose(self) -> float:
        return round(GLUCOSE * float(self._factors(0, GLUCOSE_SPREAD)), 1)

    @cached_property
    def rates(self) -> dict[str, Rates]:
        """By region. It is k3 that differs between people."""
        overall = self._factors(1, GLOBAL_SPREAD) * GLUCOSE / self.glucose
        found = {}
        for (name, usual), own in zip(REGIONS.items(), self._factors(2, REGIONAL_SPREAD, len(REGIONS)), strict=True):
            ki = usual.ki * overall * own * (1 - FALL * (self.is_patient and name in AFFECTED))
            found[name] = replace(usual, k3=usual.k2 * ki / (usual.k1 - ki), k4=0.0)
        return found

    def plasma(self, minutes: np.ndarray) -> np.ndarray:
        """In kBq/mL."""
        dose, at_the_end = self._factors(3, DOSE_SPREAD), self._factors(4, CLEARANCE_SPREAD)
        return dose * at_the_end ** (minutes / 60) * plasma_activity(minutes)

    @cached_property
    def input(self) -> InputFunction:
        minutes = np.arange(0, 3601) / 60
        return InputFunction(minutes, self.plasma(minutes))

    @property
    def affine(self) -> np.ndarray:
        return nib.affines.from_matvec(VOXEL * np.eye(3), CENTRE - VOXEL * (np.array(SHAPE) - 1) / 2)

    @property
    def labels(self) -> Volume:
        """At 1 mm, in the place of the head."""
        return Volume(_template().data, self._placing @ _template().affine)

    def scan(self) -> np.ndarray:
        """In kBq/mL, with time last."""
        shapes = [resample(one.data, self._placing @ one.affine, SHAPE, self.affine, 1) for one in _blurred_parts()]
        curves = np.array([rates.curve(self.input, PET_FRAMES) for rates in (*self.rates.values(), SCALP)])
        clean = np.tensordot(curves.T.astype(np.float32), shapes, 1)
        level = clean[:, np.sum(shapes[:-1], axis=0) > 0.5].mean(axis=1)
        gain = NOISE * np.sqrt(level[-1] * PET_FRAMES.exposure[-1] / PET_FRAMES.exposure / (1 + BACKGROUND))
        return noisy(clean, gain, level, VOXEL, np.random.default_rng([self.seed, 6]))

    @property
    def _placing(self) -> np.ndarray:
        """From the template to the scanner."""
        size = self._factors(5, SIZE_SPREAD)
        scaled = nib.affines.from_matvec(size * np.eye(3), (1 - size) * CENTRE)
        return rigid.matrix(random_pose(3, 3, self.seed), CENTRE) @ scaled

    def _factors(self, stream: int, spread: float, count: int | tuple[()] = ()) -> np.ndarray:
        return np.exp(spread * np.random.default_rng([self.seed, stream, 1]).standard_normal(count))


def write_cohort(root: Path, patients: int) -> tuple[pd.DataFrame, str]:
    """Returns the table of participants, and what the README says of them."""
    rows = []
    for number in range(1, 2 * patients + 1):
        name, person = f"sub-{number:02}", Person(number, is_patient=number > patients)
        with progress.step(f"Simulating scan {number} of {2 * patients}"):
            put_scan(root, name, person.scan(), person.affine, IMAGE_SPACE_SIDECAR, person.plasma)
            ki, labels = [rates.ki for rates in person.rates.values()], person.labels
            stem = put_truth(root, name, np.array([0, *ki], np.float32)[labels.data], labels.data, labels.affine)
            put(f"{stem}_desc-true_kinpar.tsv", pd.DataFrame({"name": list(REGIONS), "Ki": ki}))
        rows.append((name, "patient" if person.is_patient else "control", person.glucose))
    return pd.DataFrame(rows, columns=["participant_id", "group", "glucose"]), README


@lru_cache(maxsize=1)
def _template() -> Volume:
    image = open_image(Path(str(DATA / "icbm152_dseg.nii.gz")))
    return Volume(image.volume(np.int32).astype(np.uint8), image.affine)


@lru_cache(maxsize=1)
def _blurred_parts() -> list[Volume]:
    """The shape of each region, and then of the scalp, as the scanner shows it."""
    labels = np.pad(_template().data, MARGIN)
    affine = _template().affine @ nib.affines.from_matvec(STEP * np.eye(3), np.full(3, -MARGIN))
    sigma = np.sqrt((PSF_FWHM / FWHM_PER_SIGMA) ** 2 - STEP**2 / 6)  # interpolating between the points blurs too
    parts = []
    for label in range(1, len(REGIONS) + 1):
        part = (labels == label).astype(np.float32)
        for axis in (2, 1, 0):
            part = ndimage.gaussian_filter1d(part, sigma, axis).take(range(0, part.shape[axis], STEP), axis)
        parts.append(part)
    skull = ndimage.binary_fill_holes(ndimage.binary_closing(labels[::STEP, ::STEP, ::STEP] > 0, iterations=4))
    distance = STEP * ndimage.distance_transform_edt(~skull)
    parts.append(ndimage.gaussian_filter(((distance > 7) & (distance <= 13)).astype(np.float32), sigma / STEP))
    return [Volume(part, affine) for part in parts]
