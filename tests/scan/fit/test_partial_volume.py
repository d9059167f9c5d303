"""The GTM, on images that SciPy's own filter has blurred."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from tvpatlak.estimators.motion.registration import Volume
from tvpatlak.scan.fit.partial_volume import LEAST_RECOVERY, transfer

FWHM, SIGMA = 6.0, 6.0 / np.sqrt(8 * np.log(2))
PET = nib.affines.from_matvec(3 * np.eye(3), [1, 1, 1])
RADIUS = np.linalg.norm(np.indices((90, 90, 90)).T - [44.3, 45.1, 43.8], axis=-1).T  # at 1 mm
LABELS = np.select([RADIUS < 20, RADIUS < 23.5], [7, 2_000_000_000], 0).astype(np.int32)  # white matter and cortex
SCALP = (RADIUS > 30) & (RADIUS < 36)
EVERYWHERE = np.ones((30, 30, 30), dtype=bool)


def scanned(white, cortex, scalp):
    activity = np.select([LABELS == 7, LABELS > 7, SCALP], [white, cortex, scalp], 0.0)
    return ndimage.gaussian_filter(activity, SIGMA)[1::3, 1::3, 1::3].ravel()


def test_a_thin_cortex_gets_its_activity_back_whatever_the_scalp_takes_up():
    frames = np.array([scanned(1, 4, 0), scanned(2, 3, 3)])
    gtm = transfer(Volume(LABELS, np.eye(4)), EVERYWHERE, PET, FWHM)
    assert gtm.labels.tolist() == [7, 2_000_000_000]
    assert frames[0, gtm.region == 1].mean() < 0.6 * 4
    assert gtm.corrected(frames)[0] == pytest.approx([1, 4], rel=0.002)
    assert gtm.corrected(frames)[1] == pytest.approx([2, 3], rel=0.02)


def test_the_labels_own_grid_is_more_accurate_than_the_pets():
    frame = scanned(1, 4, 0)[None]
    own, coarse = Volume(LABELS, np.eye(4)), Volume(LABELS[1::3, 1::3, 1::3], PET)
    errors = [abs(transfer(one, EVERYWHERE, PET, FWHM).corrected(frame)[0, 1] / 4 - 1) for one in (own, coarse)]
    assert errors[0] < 0.002 < 0.02 < errors[1]


@pytest.mark.parametrize("corner", [0.0, 0.5])
def test_voxels_of_twice_the_labels_size_bring_no_shift(corner):
    blurred = ndimage.gaussian_filter(np.select([LABELS == 7, LABELS > 7], [1.0, 4.0]), SIGMA)
    frame = ndimage.shift(blurred, -corner)[::2, ::2, ::2]
    affine = nib.affines.from_matvec(2 * np.eye(3), np.full(3, corner))
    gtm = transfer(Volume(LABELS, np.eye(4)), np.ones(frame.shape, dtype=bool), affine, FWHM)
    assert gtm.corrected(frame.reshape(1, -1))[0] == pytest.approx([1, 4], rel=0.002)


def test_the_order_of_the_labels_axes_does_not_matter():
    turned = nib.Nifti1Image(LABELS, np.eye(4)).as_reoriented([[2, -1], [0, 1], [1, -1]])
    one, other = (
        transfer(labels, EVERYWHERE, PET, FWHM).matrix
        for labels in (Volume(LABELS, np.eye(4)), Volume(np.asarray(turned.dataobj), turned.affine))
    )
    assert one == pytest.approx(other, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_any_regions_of_any_slab_are_recovered(seed):
    rng = np.random.default_rng(seed)
    shape, spacing = (24, 20, int(rng.choice([1, 9]))), rng.uniform(1.5, 2.1, 3)
    labels = np.digitize(ndimage.gaussian_filter(rng.standard_normal(shape), 3), [-0.03, 0, 0.03]) + 1
    true, affine = rng.uniform(1, 5, 5), np.diag([*spacing, 1])
    blurred, weight = (
        ndimage.gaussian_filter(one, SIGMA / spacing, mode="constant") for one in (true[labels], np.ones(shape))
    )
    gtm = transfer(Volume(labels, affine), np.ones(shape, dtype=bool), affine, FWHM)
    assert gtm.corrected((blurred / weight).reshape(1, -1))[0] == pytest.approx(true[gtm.labels], rel=0.003)


def test_a_sphere_narrower_than_the_psf_is_not_resolved():
    spheres = [Volume((diameter / 2 > RADIUS).astype(np.int32), np.eye(4)) for diameter in (5, 9)]
    narrow, wide = (transfer(one, np.ones(RADIUS.shape, dtype=bool), np.eye(4), FWHM).recovery[0] for one in spheres)
    assert narrow < LEAST_RECOVERY < wide
