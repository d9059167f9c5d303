"""Which scanners reproduce the paper's figures for plain Patlak. No result of TV-Patlak or a filter enters."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd

from tvpatlak.estimators import tomography
from tvpatlak.experiment.study import SINOGRAM_NOISE, WELL_SAMPLED, Study
from tvpatlak.metrics import abs_error
from tvpatlak.simulation.protocol import published
from tvpatlak.simulation.simulator import sinograms

CASES = ("000", "040", "00+")  # no noise, input noise, and Poisson noise: one source each
SETTINGS = ["angles", "em_iterations", "count_scale"]
# For several samplings, the iterations and counts that came nearest in a search with `plain_figures`. The first came
# nearest of all, and is the default.
FITTING = [(35, 100, 0.9), (32, 80, 0.8), (36, 160, 1.2), (40, 60, 0.56)]


def scanners(study: Study) -> dict[str, Study]:
    """The study on each scanner that fits the paper's figures, and last on a well-sampled one that does not."""
    settings = [*(dict(zip(SETTINGS, values, strict=True)) for values in FITTING), WELL_SAMPLED]
    return {f"{one['angles']} angles, {one['em_iterations']} iterations": study.vary(**one) for one in settings}


def misfit(figures: pd.DataFrame) -> pd.Series:
    """The RMS relative difference from the published figures."""
    return ((figures / published_figures() - 1) ** 2).mean(axis=1) ** 0.5


def plain_figures(study: Study, iterations: Sequence[int], count_scales: Sequence[float]) -> pd.DataFrame:
    """Plain Patlak's error and total variation in `CASES`, for each number of iterations and each count scale."""
    study = study.vary(realizations=1, input_noise="per_voxel")
    activity, grid, (seed,) = study.activity("000"), study.grid, study.seeds(SINOGRAM_NOISE, False)
    gains = np.outer([1, *count_scales], study.frames.duration)
    counts = [sinograms(activity, gain, seed if index else None, study.angles) for index, gain in enumerate(gains)]
    rows = []
    iterates = tomography.mlem_iterates(np.array(counts), len(grid.mask))
    for done, images in enumerate(islice(iterates, max(iterations)), 1):
        if done in iterations:
            clean, *noisy = images[..., grid.mask] / gains[..., None]
            for scale, curves in zip(count_scales, noisy, strict=True):
                row = {"angles": study.angles, "em_iterations": done, "count_scale": scale}
                for code, own in zip(CASES, (clean, clean, curves), strict=True):
                    ki = study.fits_of(own[None], code)[0].ki
                    row |= {f"error {code}": abs_error(ki, study.truth), f"tv {code}": grid.total_variation(ki)}
                rows.append(row)
    return comparable(pd.DataFrame(rows).set_index(SETTINGS))


def published_figures() -> pd.Series:
    plain = published().xs("patlak", level="method").loc[list(CASES)]
    figures = pd.concat([plain.abs_error.add_prefix("error "), plain.tv_mean.add_prefix("tv ")])
    return comparable(figures.to_frame().T).iloc[0]


def comparable(figures: pd.DataFrame) -> pd.DataFrame:
    """Total variation grows with a slice's size and folding, so only its rise over case 000 can be compared."""
    rises = {f"tv rise {code}": figures[f"tv {code}"] / figures["tv 000"] for code in CASES[1:]}
    return figures.filter(like="error").assign(**rises)
