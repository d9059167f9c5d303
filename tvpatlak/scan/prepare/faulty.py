"""Voxels that hold no usable curve."""

import numpy as np

OUTLIER_SIGMAS = 6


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
            short = shortfall(part)
            scatter = 2 * np.median(np.abs(short), axis=0)  # a bright voxel, as in a bladder, is noisier than the rest
            own = np.minimum(scatter, np.median(part, axis=0)) if len(part) > 4 else 0
            faulty[chunk] = ((part < 0) & (short > OUTLIER_SIGMAS * np.maximum(noise, own))).any(axis=0)
    return faulty
