"""Writing simulated scans as PET-BIDS files."""

import json
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from tvpatlak.frames import Frames
from tvpatlak.scan.derivatives import as_json, describe_dataset, tsv
from tvpatlak.simulation.regions import NAMES


def template(kind: str) -> dict:
    """The sidecar of a simulated 'pet' image, or of its 'blood'."""
    return json.loads((files("tvpatlak.simulation") / f"example_{kind}.json").read_text(encoding="utf-8"))


PET_SIDECAR = template("pet")
IMAGE_SPACE_SIDECAR = {key: value for key, value in PET_SIDECAR.items() if not key.startswith("ReconMethodParameter")}
IMAGE_SPACE_SIDECAR |= {"ReconMethodName": "simulated in image space", "ReconMethodParameterLabels": ["none"]}
PET_FRAMES = Frames(np.divide(PET_SIDECAR["FrameTimesStart"], 60), np.divide(PET_SIDECAR["FrameDuration"], 60))
SAMPLE_SECONDS = np.concatenate([np.arange(0, 60, 2), [60, 75, 90, 120, 180, 240], np.arange(300, 3601, 300)])


def put_scan(
    root: Path,
    name: str,
    pet: np.ndarray,
    affine: np.ndarray,
    sidecar: dict,
    plasma: Callable[[np.ndarray], np.ndarray],
) -> None:
    """An example's image, which is in kBq/mL with time last, and samples of its `plasma`, a function of minutes."""
    stem = root / name / "pet" / name
    samples = {"time": SAMPLE_SECONDS, "plasma_radioactivity": plasma(SAMPLE_SECONDS / 60)}
    put(f"{stem}_pet.nii.gz", np.rint(1000 * pet).astype(np.float32), affine)
    put(f"{stem}_pet.json", sidecar)
    put(f"{stem}_recording-manual_blood.tsv", pd.DataFrame(samples))
    put(f"{stem}_recording-manual_blood.json", template("blood"))


def put_truth(root: Path, name: str, ki: np.ndarray, labels: np.ndarray, affine: np.ndarray) -> Path:
    """An example's true Ki, and its regions. Returns what the names of these files begin with."""
    stem = root / "derivatives" / "truth" / name / "pet" / name
    put(f"{stem}_meas-Ki_desc-true_mimap.nii.gz", ki.astype(np.float32), affine)
    put(f"{stem}_meas-Ki_desc-true_mimap.json", {"Description": "The true net uptake rate", "Units": "1/min"})
    put(f"{stem}_desc-brain_mask.nii.gz", (labels > 0).astype(np.uint8), affine)
    put(f"{stem}_dseg.nii.gz", labels.astype(np.uint8), affine)
    put(f"{stem}_dseg.tsv", pd.DataFrame({"index": range(1, len(NAMES)), "name": NAMES[1:]}))
    return stem


def describe_maps(folder: Path, name: str) -> None:
    """The top of a derivative with maps of Ki, whose names the validator does not know yet (BEP023 is a draft)."""
    describe_dataset(folder, name)
    (folder / ".bidsignore").write_text("*_mimap.*\n*_kinpar.*\n", encoding="utf-8")


def put(name: str | Path, content: np.ndarray | dict | pd.DataFrame, affine: np.ndarray | None = None) -> None:
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    if not isinstance(content, np.ndarray):
        path.write_bytes(as_json(content) if isinstance(content, dict) else tsv(content))
        return
    image = nib.Nifti1Image(content, affine)
    image.set_qform(affine, "aligned")
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(path)
