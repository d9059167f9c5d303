"""Rigid registration of an image f to a template m whose contrast differs.

The head is cut into cells two centimetres wide. In each cell c, f may be any mixture of 1, m, m² and a blur of m, so
that changing contrast does not pass for movement. With Q the removal of those four from a cell's values, a small
motion θ leaves

    (1)  Q f ≈ −g_c J θ,    J = Q [∇m,  r × ∇m,  r · ∇m]

where r is the arm from the head's centre, and the gain g_c is how strongly m shows in that cell of f. The last column
of J is a swelling, which takes up what scalp and vessels do to the brain's outline as they fill. A Gauss-Newton step is

    (2)  w_c = g_c / (s_c² + median s²)       a cell with a large misfit s counts less
    (3)  p_c = w_c Jᵀ f,    N_c = w_c g_c JᵀJ
    (4)  θ = −(Σ N_c)⁻¹ Σ p_c
    (5)  error² = Σ ‖(Σ N_c)⁻¹ (p_c + N_c θ)‖² / (1 − 7/cells)²     from the scatter between the cells
"""

import math
from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy import ndimage

from tvpatlak.estimators.motion import rigid
from tvpatlak.metrics import rms

CELL = 20.0  # mm
MOST_POINTS, FEWEST_PER_CELL, FEWEST_CELLS = 20_000, 24, 8
SETTLED = 0.02  # mm
MOST_STEPS = 30


@dataclass(frozen=True)
class Match:
    """`motion` takes a point of the template to its place in the image. `error` is its standard error, in mm.

    `agreement` is the share of the image's local variation that the template explains.
    """

    motion: np.ndarray
    error: float
    agreement: float


class Template:
    """A smooth image, to be matched within `region`. It is `usable` if that has structure enough to hold a pose."""

    def __init__(self, image: np.ndarray, region: np.ndarray, affine: np.ndarray) -> None:
        self._affine = affine
        voxels, self._starts = _cells(region, nib.affines.voxel_sizes(affine))
        self.usable = len(self._starts) >= FEWEST_CELLS
        if not self.usable:
            return
        at = tuple(voxels.T)
        self.points = rigid.apply(affine, voxels)
        self.centre = self.points.mean(axis=0)
        self._counts = np.diff(self._starts, append=len(voxels))
        self._voxels = voxels.T.astype(float)

        image = image / np.abs(image[at]).mean()
        gradient = np.linalg.solve(affine[:3, :3].T, [axis[at] for axis in np.gradient(image)])
        self.steepness = rms(np.linalg.norm(gradient, axis=0))
        arms = (self.points - self.centre).T
        self._radius = np.sqrt(np.mean(np.sum(arms**2, axis=0)) * 2 / 3)
        turns = np.cross(arms, gradient, axis=0) / self._radius
        swelling = np.sum(arms * gradient, axis=0) / self._radius

        # Q, by Gram-Schmidt in every cell at once.
        self._contrasts: list[np.ndarray] = []
        for contrast in (np.ones(len(voxels)), image[at], image[at] ** 2, ndimage.gaussian_filter(image, 1.5)[at]):
            rest = self._without_contrast(contrast)
            self._contrasts.append(rest / self._spread(np.sqrt(self._sums(rest**2)) + 1e-6))
        self._strength = self._sums(self._contrasts[1] * image[at])  # of m in each cell

        self._jacobian = np.array([self._without_contrast(move) for move in (*gradient, *turns, swelling)])  # (1)
        self._normal = np.array([self._sums(self._jacobian * move) for move in self._jacobian]).T
        eigenvalues = np.linalg.eigvalsh(self._normal.sum(axis=0)[:6, :6])
        self.usable = eigenvalues[0] > 1e-3 * eigenvalues[-1] > 0

    def match(self, image: np.ndarray, start: np.ndarray | None = None, affine: np.ndarray | None = None) -> Match:
        """`image` is as smooth as the template, and on its grid unless it has an `affine`."""
        motion = np.eye(4) if start is None else start
        to_voxels = np.linalg.inv(self._affine if affine is None else affine)
        for _ in range(MOST_STEPS):
            mapping = to_voxels @ motion @ self._affine
            where = mapping[:3, :3] @ self._voxels + mapping[:3, 3:]
            values = ndimage.map_coordinates(image, where, order=1, mode="nearest", output=float)
            step, error, agreement = self._step(values)
            if not np.isfinite(error):
                break
            motion = motion @ rigid.matrix(np.append(step[:3], step[3:] / self._radius), self.centre)
            if np.linalg.norm(step) < max(SETTLED, error / 2):
                break
        return Match(motion, error, agreement)

    def _step(self, values: np.ndarray) -> tuple[np.ndarray, float, float]:
        """θ, with turns in mm at the head's typical radius; its standard error; and the agreement."""
        amounts = self._sums(np.array(self._contrasts) * values)
        of_constant, of_template = amounts[:2]
        variation = np.maximum(self._sums(values**2) - of_constant**2, 0)
        misfit = np.maximum(variation - np.sum(amounts[1:] ** 2, axis=0), 0) / self._counts
        faintest = 1e-3 * np.mean(self._strength**2)  # keeps the gain finite where the template is flat
        gains = np.maximum(of_template, 0) * self._strength / (self._strength**2 + faintest)

        weights = gains / (misfit + np.median(misfit) + 1e-12 * np.mean(values**2) + 1e-300)  # (2)
        pulls = weights * self._sums(self._jacobian * values)  # (3)
        normals = (weights * gains)[:, None, None] * self._normal
        if not normals.any():
            return np.zeros(6), np.inf, 0.0
        inverse = np.linalg.pinv(normals.sum(axis=0))
        step = -inverse @ pulls.sum(axis=1)  # (4)

        # Each cell has drawn the fit towards itself, which hides its scatter if there are few.
        leverage = len(step) / len(weights)
        influence = (inverse @ (pulls + (normals @ step).T))[:6] / (1 - leverage)  # (5)
        agreement = np.median(of_template * np.abs(of_template) / (variation + 1e-300))
        return step[:6], float(np.linalg.norm(influence)), float(agreement)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Over each cell."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def _spread(self, per_cell: np.ndarray) -> np.ndarray:
        return np.repeat(per_cell, self._counts)

    def _without_contrast(self, values: np.ndarray) -> np.ndarray:
        for column in self._contrasts:
            values = values - column * self._spread(self._sums(column * values))
        return values


def _cells(region: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Voxels of the region in the order of their cells, and where each cell starts."""
    inner = np.zeros_like(region)
    inner[1:-1, 1:-1, 1:-1] = region[1:-1, 1:-1, 1:-1]
    voxels = np.argwhere(inner)
    if len(voxels) > MOST_POINTS:
        voxels = voxels[voxels.sum(axis=1) % math.ceil(len(voxels) / MOST_POINTS) == 0]
    if not len(voxels):
        return voxels, np.empty(0, dtype=int)
    sides = np.maximum(CELL / spacing, 4)
    cell = np.ravel_multi_index(tuple(((voxels - voxels.min(axis=0)) / sides).astype(int).T), region.shape)
    kept = np.flatnonzero(np.bincount(cell)[cell] >= FEWEST_PER_CELL)
    order = kept[np.argsort(cell[kept], kind="stable")]
    return voxels[order], np.flatnonzero(np.diff(cell[order], prepend=-1))
