"""A small simulated PET-BIDS dataset, with its truth, to try the tool on."""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from tvpatlak._shared.atomic import check_folder
from tvpatlak._shared.errors import InputError
from tvpatlak.io.grids import resample
from tvpatlak.io.image import Image, open_image
from tvpatlak.simulation import scanner
from tvpatlak.simulation.cohort import PSF_FWHM, write_cohort
from tvpatlak.simulation.datasets import (
    IMAGE_SPACE_SIDECAR,
    PET_FRAMES,
    PET_SIDECAR,
    describe_maps,
    put,
    put_scan,
    put_truth,
)
from tvpatlak.simulation.head import FRAMES, Head, drift, t1_image
from tvpatlak.simulation.protocol import DATA, PAPER, plasma_activity
from tvpatlak.simulation.regions import NAMES, TRUE_KI
from tvpatlak.simulation.simulator import sinograms
from tvpatlak.tv.grid import Grid

SUBJECTS = {"sub-01": (1.0, 5.2), "sub-02": (0.85, 5.9)}  # uptake as a share of the paper's, and glucose in mmol/L
MOVING, MOVING_GLUCOSE, MOVING_NOISE = "sub-03", 5.2, 0.15  # the realistic head
SIZE, VOXEL, COUNT_SCALE = 64, 3, 0.06
COLUMNS = {
    "group": {"Description": "Diagnosis", "Levels": {"control": "Healthy", "patient": "Lower uptake in two lobes"}},
    "glucose": {"Description": "Plasma glucose", "Units": "mmol/L"},
}

README = """Simulated dynamic FDG-PET of three brains, written by `tvpatlak example`. No person was scanned.

In sub-01 and sub-02, each region is uniform and tracer is trapped for good (k4 = 0). Frames are projected with Poisson
noise and reconstructed by OSEM.

sub-03 is more like a real head. Uptake varies within regions and a little tracer escapes. It has vessels, scalp and
lesions, and it drifts by 3 mm and 2 degrees. Blur and noise are added to its images.

derivatives/truth holds each subject's true Ki, brain mask and model-labelled regions. For sub-03 that Ki is plain
Patlak's, from 10 min on, without noise or motion.

"""


def write_example(folder: Path, patients: int = 0) -> None:
    """Three subjects; or so many `patients`, and as many controls."""
    check_folder(folder)
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty. Give a new or empty folder for the example.")
    folder.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(dir=folder, prefix=".", suffix=".partial"))
    try:
        participants, about = write_cohort(staging, patients) if patients else _write_three(staging)
        _describe(staging, participants, about)
        for path in sorted(staging.iterdir(), key=lambda path: path.name == "dataset_description.json"):
            path.rename(folder / path.name)
    finally:
        shutil.rmtree(staging)


def commands_to_try(folder: Path, patients: int) -> list[list[str]]:
    if not patients:
        pet = folder / MOVING / "pet" / f"{MOVING}_pet.nii.gz"
        return [["fit", str(pet), "--out", "maps", "--glucose", str(MOVING_GLUCOSE)]]
    study = ["bids", str(folder), "result"]
    labels = folder / "derivatives/truth/sub-{subject}/pet/sub-{subject}_dseg.nii.gz"
    return [
        [*study, "participant", "--psf-fwhm", f"{PSF_FWHM:g}", "--labels", str(labels)],
        [*study, "group", "--compare", "group", "--reference", "cerebellum"],
    ]


def _write_three(root: Path) -> tuple[pd.DataFrame, str]:
    template = open_image(Path(str(DATA / "icbm152_dseg.nii.gz")))
    _write_uniform(root, template)
    _write_moving(root, template)
    glucose = {subject: level for subject, (_, level) in SUBJECTS.items()} | {MOVING: MOVING_GLUCOSE}
    return pd.DataFrame({"participant_id": [*glucose], "glucose": [*glucose.values()]}), README


def _describe(root: Path, participants: pd.DataFrame, about: str) -> None:
    describe_maps(root / "derivatives" / "truth", "True maps of the simulation")
    put(root / "participants.tsv", participants)
    put(root / "participants.json", {name: value for name, value in COLUMNS.items() if name in participants})
    put(root / "dataset_description.json", {"Name": "tvpatlak example", "BIDSVersion": "1.10.0", "DatasetType": "raw"})
    notice = (DATA / "NOTICE").read_text(encoding="utf-8").split("\n\n")[1]
    (root / "README").write_text(f"{about}The anatomy is derived from the ICBM152 2009a template:\n\n{notice}\n")


@dataclass(frozen=True)
class _Subject:
    """Images on one grid. `pet` is in kBq/mL, with time last, and `labels` is 0 outside the brain."""

    pet: np.ndarray
    t1: np.ndarray
    ki: np.ndarray
    labels: np.ndarray
    affine: np.ndarray
    sidecar: dict

    def write(self, root: Path, name: str) -> None:
        put_scan(root, name, self.pet, self.affine, self.sidecar, plasma_activity)
        put(root / name / "anat" / f"{name}_T1w.nii.gz", self.t1.astype(np.uint8), self.affine)
        put_truth(root, name, self.ki, self.labels, self.affine)


def _write_uniform(root: Path, template: Image) -> None:
    corner = np.array([2, 21, 0])
    affine = template.affine @ nib.affines.from_matvec(VOXEL * np.eye(3), corner + (VOXEL - 1) / 2)

    def shrink(volume: np.ndarray) -> np.ndarray:
        cut = volume[corner[0] :, corner[1] :][: SIZE * VOXEL, : SIZE * VOXEL, : 54 * VOXEL]
        return cut.reshape(SIZE, VOXEL, SIZE, VOXEL, -1, VOXEL).mean(axis=(1, 3, 5), dtype=np.float32)

    fine = template.volume(np.int32)
    shares = np.array([shrink(fine == label) for label in range(len(NAMES))])
    labels = (shares[0] < 0.5) * (1 + shares[1:].argmax(axis=0))
    activity = np.einsum("tl,lxyz->tzxy", PAPER.region_curves(PET_FRAMES, reversible=False), shares).astype(np.float32)
    t1 = shrink(open_image(Path(str(DATA / "icbm152_T1w.nii.gz"))).volume())
    gain = COUNT_SCALE * PET_FRAMES.exposure
    for seed, (name, (uptake, _)) in enumerate(SUBJECTS.items()):
        counts = sinograms(uptake * activity, gain, np.random.SeedSequence(seed))
        images = scanner.Reconstruction(5, 8)(counts, SIZE) / gain[:, None, None, None]
        ki = uptake * np.tensordot(TRUE_KI, shares, 1)
        _Subject(images.transpose(2, 3, 1, 0), t1, ki, labels, affine, PET_SIDECAR).write(root, name)


def _write_moving(root: Path, template: Image) -> None:
    head = Head(seed=3, voxel=VOXEL)
    mr = t1_image(head)  # on the template's grid
    t1 = resample(np.asarray(mr.dataobj), mr.affine, head.mask.shape, head.affine, 1)
    labels = resample(template.volume(np.int32), mr.affine, head.mask.shape, head.affine, 0)
    nearest = ndimage.distance_transform_edt(labels == 0, return_distances=False, return_indices=True)
    times = {"FrameTimesStart": FRAMES.start, "FrameDuration": FRAMES.duration}
    sidecar = IMAGE_SPACE_SIDECAR | {key: np.rint(60 * minutes).astype(int).tolist() for key, minutes in times.items()}
    _Subject(
        pet=head.scan(MOVING_NOISE, poses=drift(3, 2, head.seed)),
        t1=255 * t1 / t1.max(),
        ki=Grid(head.mask).image(head.truth),
        labels=head.mask * labels[tuple(nearest)],
        affine=template.affine @ np.linalg.solve(mr.affine, head.affine),
        sidecar=sidecar,
    ).write(root, MOVING)
