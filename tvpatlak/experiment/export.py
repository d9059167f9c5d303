"""The scans of a comparison as a PET-BIDS dataset, with the truth and each method's maps as its derivatives."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from tvpatlak._shared.atomic import check_folder, hidden
from tvpatlak._shared.errors import InputError
from tvpatlak.estimators.scans import SimulatedScan, as_ras
from tvpatlak.experiment.outcomes import Outcome, Trial
from tvpatlak.scan.derivatives import describe_dataset
from tvpatlak.simulation.datasets import put, template
from tvpatlak.simulation.protocol import DATA

MOST_SCANS = 1000  # a head takes about 6 MB, and a body 70 MB
README = """Simulated dynamic FDG scans, written by tvpatlak. Each session is one setting of the experiment, which a
subject's sessions.tsv describes, and each run is one draw of the noise. The folder derivatives/truth has the true Ki
and the mask in which errors were measured. The folder derivatives/methods has the map of each method.

"""


def check_count(trials: Sequence[Trial]) -> None:
    count = sum(len(subject.draws) for trial in trials for subject in trial.subjects)
    if count > MOST_SCANS:
        raise InputError(
            f"There are {count:,} scans to keep, and the limit is {MOST_SCANS:,}. Give fewer realizations."
        )


def check_is_new(folder: Path) -> None:
    check_folder(folder)
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty. Give a new or empty folder for the scans.")


def write_scans(by_trial: Sequence[Sequence[Outcome]], folder: Path) -> Path:
    """`by_trial` has a row for each trial, with the outcome of each method."""
    staging = hidden(folder.absolute().parent)
    try:
        _write(by_trial, staging)
        if folder.exists():
            folder.rmdir()
        return staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _write(by_trial: Sequence[Sequence[Outcome]], root: Path) -> None:
    names = [outcome.method.name for outcome in by_trial[0]]
    labels = _labels(names)
    sessions: dict[str, list[dict]] = {}
    for number, outcomes in enumerate(by_trial, 1):
        trial = outcomes[0].trial
        for index, subject in enumerate(trial.subjects):
            sub, ses = f"sub-{index + 1:02}", f"ses-{number:02}"
            sessions.setdefault(sub, []).append({"session_id": ses, **trial.key})
            scans = (scan for batch in subject.batches() for scan in batch.scans())
            for draw, scan in enumerate(scans):
                name = f"{sub}/{ses}/pet/{sub}_{ses}_run-{draw + 1:02}"
                _write_scan(root / name, scan, trial)
                _write_maps(root / "derivatives", name, scan, dict(zip(labels, outcomes, strict=True)), index, draw)
    for sub, rows in sessions.items():
        put(root / sub / f"{sub}_sessions.tsv", pd.DataFrame(rows))
    put(root / "participants.tsv", pd.DataFrame({"participant_id": list(sessions)}))
    put(root / "dataset_description.json", {"Name": "Simulated scans", "BIDSVersion": "1.10.0", "DatasetType": "raw"})
    describe_dataset(root / "derivatives/truth", "True maps of the simulation")
    describe_dataset(root / "derivatives/methods", "Maps of the methods that were compared")
    put(
        root / "derivatives/methods/descriptions.tsv",
        pd.DataFrame({"desc_id": [f"desc-{one}" for one in labels], "description": names}),
    )
    notice = (DATA / "NOTICE").read_text(encoding="utf-8").split("\n\n")[1]
    credit = f"The shipped brain is derived from the ICBM152 2009a template:\n\n{notice}\n"
    (root / "README").write_text(README + credit, encoding="utf-8")


def _labels(names: list[str]) -> list[str]:
    """The names as BIDS labels, which allow only letters and digits. Names that would then be alike are numbered."""
    plain = [re.sub(r"[^A-Za-z0-9]", "", name)[:40] for name in names]
    are_distinct = all(plain) and len({label.lower() for label in plain}) == len(plain)
    return plain if are_distinct else [f"{number}{label}" for number, label in enumerate(plain, 1)]


def _write_scan(stem: Path, scan: SimulatedScan, trial: Trial) -> None:
    put(f"{stem}_pet.nii.gz", 1000 * as_ras(scan.pet, scan.orientation).astype(np.float32), _affine(scan))
    seconds = {"FrameTimesStart": scan.frames.start, "FrameDuration": scan.frames.duration}
    sidecar = template("pet") | {key: (60 * minutes).round(6).tolist() for key, minutes in seconds.items()}
    put(f"{stem}_pet.json", sidecar | _reconstruction(trial.simulator))
    samples = {"time": 60 * scan.plasma.time, "plasma_radioactivity": scan.plasma.activity}
    table = pd.DataFrame(samples).round({"time": 2}).drop_duplicates("time")
    put(f"{stem}_recording-manual_blood.tsv", table)
    put(f"{stem}_recording-manual_blood.json", template("blood"))


def _reconstruction(subject: object) -> dict[str, object]:
    """The subject's reconstruction, in the fields of a BIDS sidecar."""
    if iterations := getattr(subject, "osem_iterations", 0):
        fwhm = getattr(subject, "filter_fwhm", 0)
        smoothing = {"ReconFilterType": "Gaussian", "ReconFilterSize": fwhm} if fwhm else {}
        return {"ReconMethodParameterValues": [12, iterations], "AttenuationCorrection": "exact"} | smoothing
    if method := getattr(subject, "reconstruction", None):
        return {"ReconMethodParameterValues": [getattr(method, name, 0) for name in ("subsets", "iterations")]}
    parameters: dict = {"ReconMethodParameterLabels": ["none"], "ReconMethodParameterUnits": ["none"]}
    return {"ReconMethodName": "none", "ReconMethodParameterValues": [0], "BodyPart": "whole body"} | parameters


def _write_maps(
    folder: Path, name: str, scan: SimulatedScan, outcomes: dict[str, Outcome], subject: int, draw: int
) -> None:
    def volume(values: np.ndarray) -> np.ndarray:
        return as_ras(scan.grid.image(values.astype(np.float32)), scan.orientation)

    truth = next(iter(outcomes.values())).truths[subject].ki
    maps = {f"truth/{name}_desc-true": (truth, "The true net uptake rate, Ki")}
    for label, one in outcomes.items():
        maps[f"methods/{name}_desc-{label}"] = (one.maps[subject][draw], "The net uptake rate Ki, by one method")
    # BIDS has no names yet for a map of Ki or a mask in pet/, and a validator that recurses reads no .bidsignore here.
    for stem, (ki, description) in maps.items():
        put(folder / f"{stem}_pet.nii.gz", volume(ki), _affine(scan))
        put(folder / f"{stem}_pet.json", {"Description": description, "Units": "1/min", "SkullStripped": False})
    mask = folder / "truth" / name.replace("/pet/", "/anat/")
    put(f"{mask}_mask.nii.gz", as_ras(scan.mask, scan.orientation).astype(np.uint8), _affine(scan))
    put(f"{mask}_mask.json", {"Description": "Where errors were measured", "Type": "ROI"})


def _affine(scan: SimulatedScan) -> np.ndarray:
    """Of its images once they are turned to RAS."""
    return np.diag([*np.linalg.norm(scan.affine[:3, :3], axis=1), 1])
