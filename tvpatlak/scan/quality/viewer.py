"""The quality report's slice viewer, which `viewer.js` draws."""

import base64
import zlib
from collections.abc import Mapping

import jinja2
import matplotlib as mpl
import nibabel as nib
import numpy as np

from tvpatlak.report import page
from tvpatlak.scan.estimators.foci import CERTAIN
from tvpatlak.scan.fit.result import FittedScan
from tvpatlak.text import printable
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
    """Volumes of bytes whose axes run to the right, the front and the top. Level 0 is outside the mask."""
    turn, box = nib.orientations.io_orientation(scan.affine), bounding_box(scan.mask, 2)
    inside = scan.mask[box]
    step = int(np.ceil((inside.size / MOST_VOXELS) ** (1 / 3)))

    def volume(levels: np.ndarray | int) -> np.ndarray:
        image = np.zeros(inside.shape, dtype=np.uint8)
        image[inside] = levels
        return nib.orientations.apply_orientation(image[::step, ::step, ::step], turn)

    def place(voxel: tuple[int, ...]) -> list[int]:
        """Of a voxel of the image, in such a volume."""
        last = (np.array(inside.shape) - 1) // step
        index = np.minimum(np.rint((np.array(voxel) - [side.start for side in box]) / step), last)
        return np.where(turn[:, 1] > 0, index, last - index)[np.argsort(turn[:, 0])].astype(int).tolist()

    plain, result = scan.fields["unregularised"], scan.fields["ki"]
    top, reach = top_of_scale(result), top_of_scale(result - plain)
    shown = {"patlak": (plain, 0, top), "result": (result, 0, top), "difference": (result - plain, -reach, reach)}
    if "removed" in scan.fields:
        shown["removed"] = (scan.fields["removed"], -CERTAIN, CERTAIN)
    volumes, scales, names = {"mask": volume(1)}, {}, [""]
    for name, (values, low, high) in shown.items():
        volumes[name] = volume(1 + np.rint(254 * np.clip((values - low) / (high - low), 0, 1)))
        colours = mpl.colormaps["RdBu_r" if low else "inferno"](np.linspace(0, 1, 255))
        outside = "#d9d9d9" if low else "#000000"
        scales[name] = {"low": low, "high": high, "colours": [outside, *map(mpl.colors.to_hex, colours)]}
    if scan.labels is not None:
        labelled = scan.regions.dropna(subset="index")
        rank = 1 + np.searchsorted(labelled["index"].to_numpy(dtype=np.int64), scan.labels) % 255
        volumes["labels"] = volume(np.where(scan.labels == 0, 0, rank))
        names += [printable(name) for name in labelled["name"]] if len(labelled) < 256 else []
    return {
        "shape": volumes["mask"].shape,
        "spacing": nib.affines.voxel_sizes(scan.affine)[np.argsort(turn[:, 0])].tolist(),
        "volumes": {name: base64.b64encode(zlib.compress(v.tobytes("F"), 3)).decode() for name, v in volumes.items()},
        "scales": scales,
        "names": names,
        "foci": [{"place": place(focus.voxel), "dimmed": f"{focus.dimmed:.0%}"} for focus in scan.foci[:MOST_FOCI]],
    }
