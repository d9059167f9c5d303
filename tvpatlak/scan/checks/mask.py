"""Whether the mask holds what it should."""

from collections.abc import Iterator

import numpy as np

from tvpatlak._shared.messages import Message
from tvpatlak.io.findings import HARMLESS, UNKNOWN, Finding, ki_effect
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.prepare.survey import BLOCK

RIM, CORNER = 0.9, 1.1  # distances from the middle of a plane, where 1 reaches its sides
FULL_RIM, FULL_CORNERS = 0.4, 0.1  # a head that the image is cropped to fills less of these
DIM = 0.4  # of the tissue's activity, or of its Ki
LEAST_BLOCKS = 8


def invalid_voxels(scan: Scan) -> Iterator[Finding]:
    if lost := scan.invalid_voxels:
        seen = f"{lost:,} of {lost + scan.inside.sum():,} voxels are NaN, infinite or far below zero in a fitted frame."
        remedy = Message("Give a {mask} without them, or {drop_frames}.")
        yield Finding("invalid-voxels", seen, "They get no Ki.", remedy, HARMLESS)
    if np.count_nonzero(scan.curves[-1][~scan.inside]) < 0.1 * scan.margin_voxels:
        effect = Message("If it was masked beforehand, {psf_fwhm} cannot restore the rim.")
        seen = "The image is zero or NaN around the mask."
        yield Finding("masked-image", seen, effect, "Give the unmasked image.", UNKNOWN, is_sure=False)


def background(scan: Scan) -> Iterator[Finding]:
    """An automatic mask that reaches the image's sides all round, and finds little uptake there."""
    if not scan.mask_is_automatic or len(scan.survey.blocks.sizes) < LEAST_BLOCKS:
        return
    shape = np.array(scan.mask.shape)

    def radius(places: np.ndarray) -> np.ndarray:
        return np.linalg.norm((2 * places + 1) / shape[:2] - 1, axis=-1)

    distance = radius(np.moveaxis(np.indices(scan.mask.shape[:2]), 0, -1))
    filled = np.count_nonzero(scan.mask, axis=2) / shape[2]
    rim, corners = filled[(distance > RIM) & (distance <= 1)], filled[distance > CORNER]
    if rim.sum() <= FULL_RIM * rim.size and corners.sum() <= FULL_CORNERS * corners.size:
        return

    blocks = scan.survey.blocks
    known = np.isfinite(blocks.sums).all(axis=0) & (blocks.sizes >= 0.25 * blocks.sizes.max())
    curves, places = blocks.sums[:, known] / blocks.sizes[known], blocks.places[known]
    level = curves[scan.fitted].mean(axis=0)
    outer = radius(np.minimum(places[:, :2] + (BLOCK - 1) / 2, shape[:2] - 1)) > RIM - BLOCK / shape[:2].min()
    if not outer.any():
        return
    tissue = curves[:, level >= np.percentile(level, 98)].mean(axis=1)
    around = np.percentile(curves[:, outer], 50, axis=1)
    is_dim = np.percentile(level[outer], 75) < DIM * tissue[scan.fitted].mean()
    traps_nothing = abs(scan.slope(around)) < DIM**2 * scan.slope(tissue)
    is_constant = np.ptp(around) / np.abs(around).mean() < 0.3 * np.ptp(tissue) / np.abs(tissue).mean()
    if is_dim or traps_nothing or is_constant:
        bright = level > (tissue[scan.fitted].mean() + around[scan.fitted].mean()) / 2
        ratio = scan.ki_ratio(curves[:, bright].mean(axis=1)) if bright.any() else np.nan
        seen = f"The automatic mask fills {scan.mask.mean():.0%} of the image: it took in a bright background."
        effect = (
            f"The mean Ki of the mask is {ki_effect(ratio)} for the tissue, and the smoothing follows the background."
        )
        # Dim tissue that fills the image looks much the same, but no tissue is constant.
        yield Finding("background", seen, effect, Message("Give {mask}."), ratio - 1, is_sure=bool(is_constant))


def cut_regions(scan: Scan) -> Iterator[Finding]:
    if scan.atlas is None:
        return
    labels = scan.atlas.labels
    outside, counts = np.unique(labels[(labels != 0) & ~scan.mask], return_counts=True)
    if not outside.size:
        return
    fitted = dict(zip(*np.unique(labels[scan.mask], return_counts=True), strict=True))
    cut = [
        scan.atlas.name(label)
        for label, count in zip(outside, counts, strict=True)
        if count > 0.25 * fitted.get(label, 0)
    ]
    if cut:
        names = ", ".join(cut[:5]) + (" and others" if len(cut) > 5 else "")
        seen = f"{len(cut)} regions lie outside the mask by more than a fifth."
        yield Finding(
            "cut-regions", seen, f"Their Ki is partial or missing: {names}.", Message("Give a wider {mask}."), HARMLESS
        )
