"""A user's function on a real scan. It gets what a comparison would give it, but for the counts."""

import hashlib
from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.own_code.functions import OwnFunction
from tvpatlak._shared.own_code.pool import Pool
from tvpatlak.estimators.options import OURS
from tvpatlak.estimators.scans import SimulatedScan
from tvpatlak.io.findings import HARMLESS, UNKNOWN
from tvpatlak.io.notes import Notes
from tvpatlak.patlak import PatlakFit
from tvpatlak.scan.fit.result import Holdout, OwnMethod
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.prepare.voxels import Series
from tvpatlak.tv.grid import bounding_box


@dataclass(frozen=True)
class _Frames:
    """Those with these `indices`, within a `box`, in kBq/mL. They are read only if the function asks for them."""

    series: Series
    indices: np.ndarray
    box: tuple[slice, ...]

    def __call__(self, start: int, stop: int) -> np.ndarray:
        wanted, scale = self.indices[start:stop], self.series.scale.astype(np.float32)
        frames = [
            scale[index] * volume[self.box] for index, volume in self.series.volumes(wanted[0]) if index in wanted
        ]
        return np.nan_to_num(np.array(frames), copy=False, posinf=0, neginf=0)


def run_own_method(
    scan: Scan, line: PatlakFit, holdout: Holdout, options: Settings, notes: Notes, for_a_command: bool
) -> tuple[np.ndarray, Holdout, OwnMethod]:
    """Its map, the held-out sample with its map of that, and what the record says of it."""
    method, keywords = OwnFunction.of(options.method), options.method_settings or {}
    name = f"{method.name} (yours)" if method.name in OURS else method.name
    everything = np.arange(len(scan.frames))
    with Pool(1, for_a_command=for_a_command) as pool:
        whole = _as_a_method_sees(scan, line, everything, scan.mask, (slice(None),) * 3, options.weights)
        ki, _ = pool.call(method.code, method.name, f"on {scan.path.name}", whole, keywords)
        if holdout.is_large_enough:
            given = np.append(everything[: scan.fitted.start], everything[scan.fitted][::2])
            part = _as_a_method_sees(scan, holdout.given, given, holdout.mask, bounding_box(scan.early_mask), "pooled")
            try:
                of_part, _ = pool.call(method.code, method.name, "on a part of the scan", part, keywords)
                holdout = replace(holdout, own={name: of_part})
            except InputError as error:
                seen = f"The held-out scores lack your method. {str(error).removesuffix(' Correct it.')}"
                remedy = "Let it take fewer frames and a smaller image."
                notes.find("own-method", seen, "Ki is not affected.", remedy, HARMLESS)
    for hidden in method.place.hidden if method.place else ():
        seen = f"Your method gets an installed library in place of {hidden}, which has the same name."
        notes.find("own-method", seen, "Ki may not be what you meant.", "Rename that file.", UNKNOWN, is_sure=False)
    printed = pool.printed[method.name].decode(errors="replace")
    return ki, holdout, OwnMethod(method.name, hashlib.sha256(method.source.encode()).hexdigest(), printed)


def _as_a_method_sees(
    scan: Scan, line: PatlakFit, indices: np.ndarray, mask: np.ndarray, box: tuple[slice, ...], weights: str
) -> SimulatedScan:
    return SimulatedScan(
        frames=scan.frames[indices],
        fitted=slice(scan.fitted.start, len(indices)),
        plasma=scan.input.plasma,
        design=line.design,
        mask=mask,
        spacing=scan.spacing / scan.spacing.min(),
        counts=None,
        gain=None,
        _images=_Frames(scan.series, indices, box),
        pixel=float(scan.spacing.min()),
        weights=weights,
        orientation="".join(nib.aff2axcodes(scan.affine)),
        _fit=line,
    )
