"""Total-variation Patlak imaging for dynamic FDG-PET (Guo, Renaut, Chen and Reiman, 2009).

    Study      a simulated experiment: your own frames, input, rate constants and methods, beside the paper's
    plot       the figures of a study's comparison
    fit        a map of Ki from a dynamic scan of your own
    denoise    the weighted TV solver alone, for any 2D or 3D image

The paper's method is the files here and `tv/`; start with `patlak.py` and `methods.py`. `estimators/` has all other
methods. `io/` reads a user's scan and `scan/` fits it. `simulation/` makes scans, `experiment/` compares methods on
them, and `report/` makes a page of the notebooks with `html/`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tvpatlak._shared.constants import __version__ as __version__
from tvpatlak._shared.errors import InputError

if TYPE_CHECKING:
    from tvpatlak.estimators.scans import SimulatedScan
    from tvpatlak.experiment.study import Study
    from tvpatlak.report import comparison_plots as plot
    from tvpatlak.scan.fitting import fit
    from tvpatlak.tv.solver import denoise

__all__ = ["InputError", "SimulatedScan", "Study", "denoise", "fit", "plot"]

# These take a second to load, so each waits until it is used.
_HOMES = {
    "SimulatedScan": "tvpatlak.estimators.scans",
    "Study": "tvpatlak.experiment.study",
    "denoise": "tvpatlak.tv.solver",
    "fit": "tvpatlak.scan.fitting",
}


def __getattr__(name: str) -> object:
    if name == "plot":
        return import_module("tvpatlak.report.comparison_plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'tvpatlak' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
