"""Which scanners reproduce the paper's figures for plain Patlak. No result of TV-Patlak or a filter enters."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd

from tvpatlak.estimators import tomography
from tvpatlak.experiment.study import Study
from tvpatlak.metrics import abs_error
from tvpatlak.patlak import fit_patlak, measured_weights
from tvpatlak.simulation.protocol import published

CASES = ("000", "040", "00+")  # no noise, input noise, and Poisson noise: one source each
SETTINGS = ["angles", "em_iterations", "count_scale"]
# For several samplings, the iterations and counts that came nearest in a search with `plain_figures`. The first came
# nearest of all, and is the default.
FITTING = [(35, 100, 0.9), (32, 80, 0.8), (36, 160, 1.2), (40, 60, 0.56)]
WELL_SAMPLED = {"angles": tomography.ANGLES, "em_iterations": 50, "count_scale": 0.17}


def scanners(study: Study) -> dict[str, Study]:
    """The study on each scanner that fits the paper's figures, and last on a well-sampled one that does not."""
    settings = [*(dict(zip(SETTINGS, values, strict=True)) for values in FITTING), WELL_SAMPLED]
    return {f"{one['angles']} angles, {one['em_iterations']} iterations": study.vary(**one) for one in settings}


def misfit(figures: pd.DataFrame) -> pd.Series:
    """The RMS relative difference from the published figures."""
    return ((figures / published_figures() - 1) ** 2).mean(axis=1) ** 0.5


def plain_figures(study: Study, iterations: Sequence[int]) -> pd.DataFrame:
    """Plain Patlak's error and total variation in the first scan of `CASES`, after each number of iterations."""
    study = study.vary(realizations=1, input_noise="per_voxel")
    scans, grid, fitted = {code: study.scan(code) for code in CASES}, study.grid, study.fitted
    counts = np.array([scans[code].counts[fitted] for code in ("000", "00+")])  # case 040 has those of 000
    rows = []
    for done, images in enumerate(islice(tomography.mlem_iterates(counts, len(grid.mask)), max(iterations)), 1):
        if done in iterations:
            clean, noisy = images[..., grid.mask] / scans["000"].gain[fitted, None]
            row = {"angles": study.angles, "em_iterations": done, "count_scale": study.count_scale}
            for code, curves in zip(CASES, (clean, clean, noisy), strict=True):
                ki = fit_patlak(curves, scans[code].design, measured_weights(curves, study.frames)).ki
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
