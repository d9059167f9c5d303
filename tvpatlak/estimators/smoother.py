"""TV-Patlak's spatial step, with every option, as a function of the Patlak map and α."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from tvpatlak.estimators import deblur
from tvpatlak.estimators.blur import Blur
from tvpatlak.metrics import rms
from tvpatlak.patlak import PatlakFit
from tvpatlak.tv import solver
from tvpatlak.tv.grid import Grid, bounding_box
from tvpatlak.tv.penalty import Penalty, Plan, Smoother, Solves

KNOTS = 16
STIFFNESS = 0.2  # of the broken line, which would otherwise swing to fit whatever else the scan shows
CONTRAST = 0.1  # a step of this share of the mean Ki halves the penalty
Operator = Callable[[np.ndarray], np.ndarray]
MARGIN = 1.5  # in widths of the PSF
# Blur hides errors of fine detail from the estimate, so it smooths too little. In both simulated phantoms the best
# α for the deblurred map is near half of the one that it finds, and a quarter with both a guide and the composite.
DEBLUR_CAUTION = 2
# The joint estimate has little fine noise left to hide, and needs no caution, unless a guide frees the edges.
GUIDED_JOINT_CAUTION = 6
# No PSF is known exactly. With little noise the estimate would fit that error too, so the penalty has a floor.
DEBLUR_FLOOR = 0.01


@dataclass(frozen=True)
class Guide:
    """An image on the PET's grid, which holds either labels or intensities.

    An MR image has edges that uptake lacks, and the other way round, so its gradient is a poor guide. Instead the scan
    itself shows what Ki goes with each intensity or label, and the penalty relaxes where that expected Ki changes.
    """

    image: np.ndarray
    labelled: bool

    def expected(self, ki: np.ndarray, grid: Grid, inside: np.ndarray, blur: Operator, adjoint: Operator) -> np.ndarray:
        """The function of the guide that, once blurred, best explains `ki`: a value per label, or a broken line.

        Voxels not `inside` follow a straight line in their own `ki`, which accounts for what they spill in.
        """
        basis = self._basis(ki, grid, inside)
        count = basis.shape[1] - 2
        per_knot = 0.0 if self.labelled else inside.sum() / count  # labels have no order to be smooth in
        scale = sparse.diags_array(np.maximum(basis.power(2).sum(axis=0), per_knot + 1) ** -0.5)
        differences = sparse.eye_array(count - 1, count + 2, k=1) - sparse.eye_array(count - 1, count + 2)
        basis = basis @ scale
        steps = STIFFNESS * np.sqrt(per_knot) * differences @ scale
        model = LinearOperator(
            (grid.size + count - 1, count + 2),
            lambda c: np.concatenate([blur(basis @ c), steps @ c]),
            lambda r: basis.T @ adjoint(r[: grid.size]) + steps.T @ r[grid.size :],
            dtype=float,
        )
        target = np.pad(ki, (0, count - 1))
        return basis @ lsqr(model, target, atol=1e-5, btol=1e-5, iter_lim=50)[0]

    def _basis(self, ki: np.ndarray, grid: Grid, inside: np.ndarray) -> sparse.csr_array:
        """A column for each knot, shared between the two nearest; then a constant and `ki` for the voxels outside."""
        values = self.image[grid.mask][inside]
        low, high = np.percentile(values, [0.5, 99.5])
        knots = np.unique(values if self.labelled else np.linspace(low, high, KNOTS))
        count = len(knots)
        position = np.interp(values, knots, np.arange(count))
        lower = position.astype(int)
        upper = np.minimum(lower + 1, count - 1)
        within, outside = np.flatnonzero(inside), np.flatnonzero(~inside)
        level = np.abs(ki).mean() or 1
        entries = [
            (within, lower, 1 - (position - lower)),
            (within, upper, position - lower),
            (outside, np.full(len(outside), count), np.ones(len(outside))),
            (outside, np.full(len(outside), count + 1), ki[outside] / level),
        ]
        rows, columns, shares = (np.concatenate(part) for part in zip(*entries, strict=True))
        return sparse.csr_array((shares, (rows, columns)), shape=(grid.size, count + 2))


def edge_weights(expected: np.ndarray, grid: Grid, level: float) -> np.ndarray:
    """For each axis and voxel, the share of the penalty that its forward difference keeps."""
    return 1 / (1 + ((expected[grid.neighbours] - expected) / (CONTRAST * level + 1e-300)) ** 2)


@dataclass(frozen=True)
class Spatial(Penalty):
    """With the defaults, this is the paper's penalty.

    Attributes:
        psf_fwhm: the image's resolution, in the unit of the grid's spacing. The grid should then be `with_margin`.
        brain: the mask without that margin. The penalty does not cross its border.
        guide: anatomy that says where edges may lie.
        refit: solve again with the residual added back (one Bregman step), which restores contrast.
        composite: first borrow precision from the sum of the frames, as `composite.CompositeStep` does.
        joint: the slopes are the joint estimate already.
    """

    psf_fwhm: float = 0.0
    brain: np.ndarray | None = None
    guide: Guide | None = None
    refit: bool = False
    composite: bool = False
    joint: bool = False

    def smoother(self, fit: PatlakFit, grid: Grid) -> "SpatialSmoother":
        return SpatialSmoother(fit, grid, self)

    def plan(self, fit: PatlakFit, grid: Grid) -> Plan:
        plan = Plan(first_guess=0.5) if self.refit else Plan()
        if not self.psf_fwhm:
            return plan
        caution = DEBLUR_CAUTION**2 if self.guide and self.composite else DEBLUR_CAUTION
        if self.joint:
            caution = GUIDED_JOINT_CAUTION if self.guide else 1
        brain = fit.ki if self.brain is None else fit.ki[self.brain[grid.mask]]
        floor = DEBLUR_FLOOR * rms(brain if brain.any() else fit.ki) + 1e-100
        return replace(plan, accuracy=0.06, least_flattening=floor, caution=caution, is_slow=True)


def with_margin(mask: np.ndarray, spacing: np.ndarray, psf_fwhm: float) -> np.ndarray:
    """The mask and all that blurs into it. Activity out there is fitted too, lest it be taken for the brain's."""
    if not psf_fwhm:
        return mask
    reach = np.ceil(MARGIN * psf_fwhm / spacing).astype(int)
    box, wider = bounding_box(mask, reach.max()), np.zeros_like(mask)
    wider[box] = ndimage.maximum_filter(mask[box], 2 * reach + 1)
    return wider


class SpatialSmoother(Smoother):
    """The paper's smoother, with a guide, a PSF or a refit. `expected` is the Ki that the guide suggests."""

    def __init__(self, fit: PatlakFit, grid: Grid, spatial: Spatial) -> None:
        self.expected: np.ndarray | None = None
        self.blur = Blur(grid, spatial.psf_fwhm) if spatial.psf_fwhm else None
        if spatial.guide or spatial.brain is not None:
            inside = np.ones(grid.size, dtype=bool) if spatial.brain is None else spatial.brain[grid.mask]
            weights = (inside[grid.neighbours] == inside).astype(np.float32)
            if spatial.guide and inside.any():
                adjoint = self.blur.adjoint if self.blur else self.predict
                self.expected = spatial.guide.expected(fit.ki, grid, inside, self.predict, adjoint)
                weights *= edge_weights(self.expected, grid, np.abs(self.expected[inside]).mean())
            grid = grid.weighted(weights)
        self.grid = grid
        super().__init__(fit, self._new_solver())
        self._again = Smoother(fit, self._new_solver()) if spatial.refit else None

    def __call__(self, slopes: np.ndarray, alpha: float, tol: float = solver.TOLERANCE) -> np.ndarray:
        """`tol` is the denoiser's, relative to the RMS of the map; the deblurrer's is stricter in proportion."""
        if self.blur:
            tol *= deblur.TOLERANCE / solver.TOLERANCE
        ki = super().__call__(slopes, alpha, tol)
        if self._again:
            ki = self._again(slopes + slopes - self.predict(ki), alpha, tol)
            self.converged = self.converged and self._again.converged
        return ki

    def predict(self, ki: np.ndarray) -> np.ndarray:
        return self.blur(ki) if self.blur else ki

    def _new_solver(self) -> Solves:
        return deblur.Deblur(self.grid, self.blur) if self.blur else solver.Solver(self.grid)
