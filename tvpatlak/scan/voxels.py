"""Which voxels are fitted, and their curves. Frames pass through memory one at a time."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tvpatlak.errors import Doubt, InputError, Notes
from tvpatlak.io.images import Image
from tvpatlak.io.timing import Timing
from tvpatlak.scan.survey import Survey, Surveyor
from tvpatlak.tv.grid import bounding_box

MASK_THRESHOLD = 0.15  # of the mean activity of the voxels that are above the image's mean
OUTLIER_SIGMAS = 6


def automatic_mask(image: Image, timing: Timing, late: slice) -> np.ndarray:
    """Voxels with uptake in the late frames, with holes filled and specks dropped."""
    total = np.zeros(image.shape, dtype=np.float32, order="F")
    for index, volume in timing.volumes(image, late.start):
        share = timing.frames.duration[index] / timing.frames.duration[late].sum()
        np.add(total, np.float32(share) * volume, out=total, where=np.isfinite(volume))
    # A few wild voxels must not set the scale.
    sample = np.maximum(total.ravel(order="F")[:: 1 + total.size // 200_003], 0)
    if not sample.any():
        raise InputError(f"{image.path} has no positive activity in the fitted frames. Check the conversion.")
    sample = np.minimum(sample, np.percentile(sample[sample > 0], 99.5, method="lower")).astype(float)
    mask = np.ascontiguousarray(total > MASK_THRESHOLD * sample[sample >= 0.999 * sample.mean()].mean())
    del total
    box = bounding_box(mask)
    parts, _ = ndimage.label(mask[box])
    sizes = np.bincount(parts[mask[box]])
    filled = (sizes >= 0.01 * sizes.max())[parts]
    del parts
    mask[box] = ndimage.binary_fill_holes(filled.squeeze()).reshape(filled.shape) if filled.size > 1 else filled
    return mask


@dataclass(frozen=True)
class Curves:
    """The kept frames of the domain's voxels, the mask's mean in every frame, and every frame of the pool's voxels.

    `unevenness` is the share by which the means may differ between frames, merely because some lack voxels.
    """

    voxels: np.ndarray
    mean: np.ndarray
    pool: np.ndarray
    survey: Survey
    unevenness: float


def read_curves(
    image: Image, timing: Timing, kept: slice, domain: np.ndarray, mask: np.ndarray, pool: np.ndarray | None
) -> Curves:
    voxels = np.empty((kept.stop - kept.start, np.count_nonzero(domain)), dtype=np.float32)
    mean, inside = np.full(kept.stop, np.nan), mask[domain]
    size = fewest = np.count_nonzero(inside)
    surveyor, blood = Surveyor(mask, timing.frames.middle), []
    for index, volume in timing.volumes(image):
        scale, values = timing.scale[index], volume[domain]
        surveyor.add(index, volume, scale)
        usable = inside & np.isfinite(values)
        fewest = min(fewest, np.count_nonzero(usable))
        if usable.any():
            mean[index] = scale * values.mean(dtype=float, where=usable)
        if pool is not None:
            blood.append(scale * volume[pool])
        if index >= kept.start:
            with np.errstate(over="ignore"):
                np.multiply(values, scale, out=voxels[index - kept.start], casting="unsafe")
    return Curves(voxels, mean, np.array(blood), surveyor.survey(), 1 - fewest / size)


def common_mean(image: Image, timing: Timing, mask: np.ndarray) -> np.ndarray:
    """Each frame's mean over those voxels of the mask that all have. A frame that lacks most is NaN."""
    common, sound = mask.copy(), []
    for index, volume in timing.volumes(image):
        kept = common & np.isfinite(volume)
        if 2 * np.count_nonzero(kept) >= np.count_nonzero(common):
            common = kept
            sound.append(index)
    mean = np.full(len(timing.frames), np.nan)
    for index, volume in timing.volumes(image):
        if index in sound:
            mean[index] = timing.scale[index] * volume[common].mean(dtype=float)
    return mean


def faulty_voxels(curves: np.ndarray) -> np.ndarray:
    """Which voxels cannot be fitted.

    Negative values are ordinary noise in some reconstructions, and dropping them would bias the rest. So a voxel is
    faulty only if it is not finite, or if a negative value lies far below what its other frames and the noise allow.
    """
    faulty, negative = np.zeros((2, curves.shape[1]), dtype=bool)
    for frame in curves:
        faulty |= ~np.isfinite(frame)
        negative |= frame < 0
    suspects = np.flatnonzero(negative & ~faulty)
    if suspects.size:
        typical = ~faulty & ~negative if 2 * suspects.size < len(faulty) else ~faulty
        sample = curves[:, np.flatnonzero(typical if typical.any() else ~faulty)[:: 1 + len(faulty) // 50_000]]
        shape = np.clip(sample, 1e-20, np.percentile(np.abs(sample), 95) + 1e-20).mean(axis=1, keepdims=True)

        def shortfall(part: np.ndarray) -> np.ndarray:
            return np.maximum(np.median(part / shape, axis=0), 0) * shape - part

        # With an odd number of frames one residual is always zero, so a median would understate the noise.
        noise = np.percentile(np.abs(shortfall(sample)), 85, axis=1, keepdims=True)
        for chunk in np.array_split(suspects, 1 + suspects.size // 100_000):
            part = curves[:, chunk]
            faulty[chunk] = ((part < 0) & (shortfall(part) > OUTLIER_SIGMAS * noise)).any(axis=0)
    return faulty


def sound_voxels(
    read: Curves, timing: Timing, domain: np.ndarray, mask: np.ndarray, image: Image, notes: Notes
) -> tuple[Curves, np.ndarray]:
    """The curves and the domain without faulty voxels. The curves are moved in place, so they are never held twice."""
    curves, inside = read.voxels, mask[domain]
    first = len(read.mean) - len(curves)
    faulty = faulty_voxels(curves)
    lost, size = np.count_nonzero(faulty & inside), np.count_nonzero(inside)
    if lost == size:
        raise InputError(
            f"Every voxel of the mask is NaN or negative in a fitted frame of {image.path}. Check those frames."
        )
    if lost:
        seen = f"{lost:,} of {size:,} voxels are NaN, infinite or far below zero in a fitted frame."
        notes.warn(Doubt("mask", seen, "They get no Ki.", "Give a --mask without them, or --drop-frames."))
    if np.count_nonzero(curves[-1][~inside & ~faulty]) < 0.1 * np.count_nonzero(~inside):
        effect = "If it was masked beforehand, --psf-fwhm makes the rim of the map wrong."
        notes.warn(Doubt("mask", "The image is zero or NaN around the mask.", effect, "Give the unmasked image."))
    if faulty.any():
        domain, count = domain.copy(), np.count_nonzero(~faulty)
        domain[domain] = ~faulty
        for frame in curves:
            frame[:count] = frame[~faulty]
        curves = curves[:, :count]
    late = curves.mean(axis=1, dtype=float, where=mask[domain])
    if (late <= 0).any():
        number = timing.numbers[first + np.argmax(late <= 0)]
        raise InputError(
            f"Frame {number} of {image.path} has no activity in the mask. Check the mask, or leave the frame out with "
            f"--drop-frames {number}."
        )
    unevenness = read.unevenness
    if lost:
        unevenness = max(unevenness, lost / size, np.abs(read.mean[first:] / late - 1).max())
    return replace(read, voxels=curves, mean=np.append(read.mean[:first], late), unevenness=unevenness), domain
