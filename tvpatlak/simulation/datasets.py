"""Writing simulated scans as PET-BIDS files."""

import json
from importlib.resources import files
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from tvpatlak.scan.derivatives import as_json, describe_dataset, tsv


def template(kind: str) -> dict:
    """The sidecar of a simulated 'pet' image, or of its 'blood'."""
    return json.loads((files("tvpatlak.simulation") / f"example_{kind}.json").read_text(encoding="utf-8"))


def describe_maps(folder: Path, name: str) -> None:
    """The top of a derivative with maps of Ki, whose names the validator does not know yet (BEP023 is a draft)."""
    describe_dataset(folder, name)
    (folder / ".bidsignore").write_text("*_mimap.*\n", encoding="utf-8")


def put(name: str | Path, content: np.ndarray | dict | pd.DataFrame, affine: np.ndarray | None = None) -> None:
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    if not isinstance(content, np.ndarray):
        path.write_bytes(as_json(content) if isinstance(content, dict) else tsv(content))
        return
    image = nib.Nifti1Image(content, affine)
    image.set_qform(affine, "aligned")
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(path)
