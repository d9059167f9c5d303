import nibabel as nib
import numpy as np
import pytest

from tvpatlak import InputError
from tvpatlak.simulation.anatomy import load_phantom
from tvpatlak.simulation.protocol import DATA
from tvpatlak.simulation.regions import NAMES, coarsen

FRONTAL, OCCIPITAL, THALAMUS, CAPSULE, WHITE = 1, 2, 6, 9, 11


def test_the_shipped_slice_has_the_papers_eleven_regions():
    phantom = load_phantom()
    labels = phantom.labels[phantom.working_slice]
    assert set(np.unique(labels)) == set(np.unique(coarsen(labels))) == set(range(12))
    assert np.argwhere(labels == FRONTAL)[:, 0].mean() < np.argwhere(labels == OCCIPITAL)[:, 0].mean()
    assert phantom.t1[phantom.labels == WHITE].mean() > 1.15 * phantom.t1[phantom.labels == FRONTAL].mean()
    assert sum(path.stat().st_size for path in DATA.iterdir()) < 3e6


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ([FRONTAL, OCCIPITAL, OCCIPITAL, OCCIPITAL], OCCIPITAL),
        ([FRONTAL, FRONTAL, 0, 0], WHITE),
        ([FRONTAL, FRONTAL, FRONTAL, WHITE], THALAMUS),
        ([CAPSULE, CAPSULE, CAPSULE, 0], CAPSULE),
        ([WHITE, 0, 0, 0], 0),
    ],
)
def test_relabelling(block, expected):
    labels = np.hstack([np.reshape(block, (2, 2)), np.full((2, 8), WHITE)])
    assert coarsen(labels)[0, 0] == expected


def test_a_zubal_file_is_read_at_the_papers_slice(tmp_path):
    volume = np.zeros((128, 256, 256), dtype=np.uint8)
    volume[63, 100:130, 90:120], volume[63, 130:150, 90:120], volume[63, :9] = 89, 83, 4
    volume.tofile(tmp_path / "det_head_u2med.dat")
    phantom = load_phantom(str(tmp_path / "det_head_u2med.dat"))
    assert np.array_equal(
        phantom.labels[phantom.working_slice], FRONTAL * (volume[63] == 89) + WHITE * (volume[63] == 83)
    )


@pytest.fixture
def user(tmp_path):
    volume = np.zeros((40, 44, 5), dtype=np.int16)
    volume[5:35, 22:40, 1:4], volume[5:35, 4:22, 2] = 1007, 2
    image = nib.Nifti1Image(volume, np.diag([2.2, 2.2, 3, 1]))
    image.to_filename(tmp_path / "head.nii.gz")
    image.as_reoriented([[2, -1], [0, -1], [1, 1]]).to_filename(tmp_path / "turned.nii")
    (tmp_path / "head.tsv").write_text("index\tname\n1007\tFrontal\n2\twhite_matter\n")
    return tmp_path


def test_a_nifti_volume_gives_the_same_phantom_in_any_orientation(user):
    phantom = load_phantom(str(user / "head.nii.gz"))
    labels = phantom.labels[phantom.working_slice]
    assert [np.sum(labels[:128] == FRONTAL), np.sum(labels[128:] == WHITE)] == [4 * 30 * 18] * 2
    assert np.array_equal(load_phantom(str(user / "turned.nii"), str(user / "head.tsv")).labels, phantom.labels)


def test_bad_phantoms_name_their_cause(user):
    (user / "short.dat").write_bytes(b"123")
    (user / "cut.nii.gz").write_bytes((user / "head.nii.gz").read_bytes()[:-30])
    (user / "typo.tsv").write_text("index\tname\n2\tputamin\n")
    for arguments, message in [
        (["missing.nii"], "not a file"),
        (["short.dat"], "has 3 bytes"),
        (["cut.nii.gz", "head.tsv"], "truncated"),
        (["turned.nii"], "no table"),
        (["head.nii.gz", "typo.tsv"], f"Did you mean '{NAMES[7]}'"),
    ]:
        with pytest.raises(InputError, match=message):
            load_phantom(*(str(user / name) for name in arguments))
    for index, message in ((5, "from 0 to 4"), (0, "0 brain voxels")):
        with pytest.raises(InputError, match=message):
            load_phantom(str(user / "head.nii.gz"), working_slice=index)
