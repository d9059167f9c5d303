"""Total-variation Patlak imaging for dynamic FDG-PET (Guo, Renaut, Chen and Reiman, 2009).

    Study      a simulated experiment: your own frames, input, rate constants and methods, beside the paper's
    plot       the figures of a study's comparison
    fit        a map of Ki from a dynamic scan of your own
    denoise    the weighted TV solver alone, for any 2D or 3D image

The paper's method is the files here and `tv/`; start with `patlak.py` and `methods.py`. `simulation/` is the paper's
study, and `report/` makes a page of the notebooks. `scan/` serves a user's own scan, and `beyond/` the report's second
part. Nothing of the paper needs those two.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tvpatlak.constants import __version__ as __version__
from tvpatlak.errors import InputError

if TYPE_CHECKING:
    from tvpatlak.report import comparison_plots as plot
    from tvpatlak.scan.fitting import fit
    from tvpatlak.simulation.scans import SimulatedScan
    from tvpatlak.simulation.study import Study
    from tvpatlak.tv.solver import denoise

__all__ = ["InputError", "SimulatedScan", "Study", "denoise", "fit", "plot"]

# These take a second to load, so each waits until it is used.
_HOMES = {
    "SimulatedScan": "tvpatlak.simulation.scans",
    "Study": "tvpatlak.simulation.study",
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
