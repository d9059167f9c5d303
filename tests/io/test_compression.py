import gzip
import io

import nibabel as nib
import numpy as np
import pytest

from tvpatlak.io.compression import RepeatableGzip


def compressed(*parts):
    raw = io.BytesIO()
    with RepeatableGzip(raw) as file:
        assert [file.write(part) for part in parts] == [len(part) for part in parts]
    return raw.getvalue()


@pytest.mark.parametrize("first", [0, 1, 8, 9, 348, 5000])
def test_pythons_own_gzip_reads_it(first):
    content = np.random.default_rng(0).integers(0, 4, 5000, dtype=np.uint8).tobytes()
    assert gzip.decompress(compressed(content[:first], content[first:])) == content


@pytest.mark.slow
def test_the_file_does_not_depend_on_where_the_compressor_lies_in_memory():
    mask = nib.Nifti1Image(np.ones((4, 4, 4), dtype=np.uint8), np.eye(4)).to_bytes()
    files, spacers = set(), []
    for _ in range(40_000):
        files.add(compressed(mask))
        spacers.append(np.empty(2**16, dtype=np.uint8))  # moves the next compressor on by 64 kB
    assert len(files) == 1
