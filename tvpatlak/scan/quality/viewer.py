"""The quality report's slice viewer, which `viewer.js` draws."""

import base64
import zlib
from collections.abc import Mapping

import jinja2
import matplotlib as mpl
import nibabel as nib
import numpy as np

from tvpatlak._shared.text import printable
from tvpatlak.estimators.foci import LIKELY, Focus
from tvpatlak.html import page
from tvpatlak.scan.fit.result import FittedScan
from tvpatlak.tv.grid import bounding_box

MOST_VOXELS = 1_500_000  # in the mask's box; a larger one is thinned out
MOST_FOCI = 20


def show_viewer(data: Mapping[str, object]) -> None:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("tvpatlak.scan.quality", "."), autoescape=True)
    page.widget(
        environment.get_template("viewer.html").render(data=data), "*The saved report has a slice viewer here.*"
    )


def top_of_scale(values: np.ndarray) -> float:
    """Just above the highest, unless those stand far above the rest, as a bladder does in a body."""
    bright, highest = np.percentile(np.abs(values), [95, 99.5])
    return float(min(1.1 * highest, 3 * bright or np.inf)) or 1e-6


def viewer_data(scan: FittedScan) -> dict[str, object]:
    """Volumes whose axes run to the right, the front and the top, with the way back to the file's own voxels.

    Maps are in half precision, as shares of the top of their colour scale. They are never clipped to it.
    """
    turn, box = scan.turn, bounding_box(scan.mask, 2)
    inside = scan.mask[box]
    step = int(np.ceil((inside.size / MOST_VOXELS) ** (1 / 3)))
    thinned = np.diag([step, step, step, 1.0])
    thinned[:3, 3] = [side.start for side in box]
    to_voxel = thinned @ nib.orientations.inv_ornt_aff(turn, inside[::step, ::step, ::step].shape)

    def volume(values: np.ndarray | int, kind: str) -> np.ndarray:
        image = np.zeros(inside.shape, dtype=kind)
        image[inside] = values
        return nib.orientations.apply_orientation(image[::step, ::step, ::step], turn)

    plain, result = scan.fields["unregularised"], scan.fields["ki"]
    maps = {"patlak": plain, "result": result} | (
        {"removed": scan.fields["removed"]} if "removed" in scan.fields else {}
    )
    top, reach = top_of_scale(result), top_of_scale(result - plain)
    ranges = {"patlak": (0, top), "result": (0, top), "difference": (-reach, reach), "removed": (-LIKELY, LIKELY)}
    volumes, names = {"mask": volume(1, "u1")}, [""]
    volumes |= {name: volume((values / ranges[name][1]).clip(-6e4, 6e4), "<f2") for name, values in maps.items()}
    if scan.labels is not None:
        labelled = scan.regions.dropna(subset="index")
        rank = 1 + np.searchsorted(labelled["index"].to_numpy(dtype=np.int64), scan.labels) % 255
        volumes["labels"] = volume(np.where(scan.labels == 0, 0, rank), "u1")
        names += [printable(name) for name in labelled["name"]] if len(labelled) < 256 else []

    def of_focus(focus: Focus) -> dict[str, object]:
        """With its own values, since thinning may have left its voxel out."""
        place = np.rint(nib.affines.apply_affine(np.linalg.inv(to_voxel), focus.voxel)).astype(int)
        number = np.count_nonzero(scan.mask.ravel()[: np.ravel_multi_index(focus.voxel, scan.mask.shape)])
        values = {name: float(field[number]) for name, field in maps.items()} if scan.mask[focus.voxel] else None
        return {"place": place.tolist(), "voxel": focus.voxel, "values": values, "dimmed": f"{focus.dimmed:.0%}"}

    return {
        "shape": volumes["mask"].shape,
        "spacing": nib.affines.voxel_sizes(scan.affine)[np.argsort(turn[:, 0])].tolist(),
        "step": step,
        "hasSides": scan.knows_its_sides,
        "toVoxel": to_voxel[:3].tolist(),
        "affine": scan.affine[:3].tolist(),
        "volumes": {name: base64.b64encode(zlib.compress(v.tobytes("F"), 3)).decode() for name, v in volumes.items()},
        "scales": {name: _scale(*ranges[name]) for name in (*maps, "difference")},
        "names": names,
        "foci": [of_focus(focus) for focus in scan.foci[:MOST_FOCI]],
    }


def _scale(low: float, high: float) -> dict[str, object]:
    colours = mpl.colormaps["RdBu_r" if low else "inferno"](np.linspace(0, 1, 255))
    return {
        "low": low,
        "high": high,
        "outside": "#d9d9d9" if low else "#000000",
        "colours": list(map(mpl.colors.to_hex, colours)),
    }
