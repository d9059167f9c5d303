"""The brain regions and their rate constants (Huang et al. 1980, as assigned in the paper's Table 1).

A label image holds 0 for background and n for the n-th of `REGIONS`.
"""

import numpy as np

from tvpatlak.kinetics import Rates

GREY = Rates(0.102, 0.130, 0.062, 0.0068)
THALAMUS = Rates(0.082, 0.105, 0.060, 0.0068)
STRIATUM = Rates(0.070, 0.070, 0.054, 0.0068)
WHITE = Rates(0.054, 0.109, 0.045, 0.0058)
TISSUES = {"grey matter": GREY, "thalamus": THALAMUS, "striatum": STRIATUM, "white matter": WHITE}

REGIONS = {
    "frontal lobes": GREY,
    "occipital lobes": GREY,
    "insula cortex": GREY,
    "temporal lobes": GREY,
    "globus pallidus": GREY,
    "thalamus": THALAMUS,
    "putamen": STRIATUM,
    "caudate nucleus": STRIATUM,
    "internal capsule": WHITE,
    "corpus callosum": WHITE,
    "other white matter": WHITE,
    # The paper's slice ends here. A whole brain needs three more.
    "parietal lobes": GREY,
    "cerebellum": GREY,
    "other grey matter": GREY,
}
NAMES = ("background", *REGIONS)
TISSUE_OF = {region: tissue for region in REGIONS for tissue in TISSUES if REGIONS[region] is TISSUES[tissue]}
# Ki by the paper's rates, which decides the coarse labels. A study's truth follows the study's own rates.
TRUE_KI = np.array([0.0, *(rates.ki for rates in REGIONS.values())])


def blocks(image: np.ndarray) -> np.ndarray:
    """The four pixels of each 2×2 block of the last two axes, stacked along a new first axis."""
    return np.stack([image[..., row::2, column::2] for row in (0, 1) for column in (0, 1)])


def coarsen(labels: np.ndarray) -> np.ndarray:
    """The paper's relabelling: each 2×2 block takes the region whose Ki is nearest to the block's mean Ki.

    Among regions with the same Ki, the most frequent in the block wins. Where none of them is in the block, as when
    cortex and background average to white matter, the tissue's largest region does.
    """
    four = blocks(labels)
    levels = np.unique(TRUE_KI)
    nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, TRUE_KI[four].mean(axis=0))]
    shares = np.bincount(labels.ravel(), minlength=len(NAMES)) / (2 * labels.size)
    votes = [np.where(nearest == ki, (four == n).sum(axis=0) + shares[n], -1) for n, ki in enumerate(TRUE_KI)]
    return np.argmax(votes, axis=0).astype(np.uint8)
