"""Methods that the first releases compared."""

import numpy as np
from scipy import ndimage, sparse
from skimage.restoration import denoise_nl_means

from tvpatlak.errors import RunError
from tvpatlak.scan.estimators.smoother import edge_weights
from tvpatlak.tv.grid import Grid
from tvpatlak.tv.solver import Solver


def nonlocal_means(ki: np.ndarray, grid: Grid, strength: float, patch: int) -> np.ndarray:
    """scikit-image's, with `strength` as a share of the mean. Outside the mask it sees the nearest voxel inside."""
    nearest = ndimage.distance_transform_edt(~grid.mask, return_distances=False, return_indices=True)
    return denoise_nl_means(grid.image(ki / ki.mean())[tuple(nearest)], patch, 5, strength)[grid.mask] * ki.mean()


def reweighted_tv(ki: np.ndarray, weight: float, grid: Grid, contrast: float) -> np.ndarray:
    """TV again, with the penalty relaxed where a first pass found edges."""
    first = Solver(grid).solve(ki, np.array(weight)).image
    return Solver(grid.weighted(edge_weights(first, grid, ki.mean(), contrast))).solve(ki, np.array(weight)).image


def second_order_tv(ki: np.ndarray, weight: float, grid: Grid, ratio: float, tol: float = 3e-5) -> np.ndarray:
    """Total generalized variation: minimise Σ|∇x − v| + ratio·Σ|sym ∇v| + weight·Σ(x − ki)² over x and v.

    By the primal-dual method, until primal and dual steps both fall under `tol` of the map's RMS.
    """
    dy, dx = grid.differences()
    on_y, on_x = (sparse.diags_array(np.where(other == np.arange(grid.size), 0.0, -1.0)) for other in grid.neighbours)
    half = np.sqrt(0.5)
    blocks = [[dy, on_y, None], [dx, None, on_x], [None, dy, None], [None, None, dx], [None, half * dx, half * dy]]
    forward = sparse.block_array(blocks, format="csr")
    back = forward.T.tocsr()
    tau = 0.05 / weight
    sigma = 1 / (tau * abs(back).sum(axis=1).max() * abs(forward).sum(axis=1).max())
    z, p = np.concatenate([ki, np.zeros(2 * grid.size)]), np.zeros((5, grid.size))
    for _ in range(100_000):
        new = z - tau * (back @ p.ravel())
        new[: grid.size] = (new[: grid.size] + 2 * tau * weight * ki) / (1 + 2 * tau * weight)
        q = p + sigma * (forward @ (2 * new - z)).reshape(p.shape)
        for part, radius in ((q[:2], 1), (q[2:], ratio)):
            part /= np.maximum(np.linalg.norm(part, axis=0) / radius, 1)
        moved, z, p = np.sum((new - z) ** 2) + tau / sigma * np.sum((q - p) ** 2), new, q
        if moved <= tol**2 * np.sum(ki**2):
            return z[: grid.size]
    raise RunError("Second-order TV did not converge.")
