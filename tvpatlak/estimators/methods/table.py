"""The one table of methods. To add one, write a function of a scan, as in `from_frames.py`, and give it a row."""

from tvpatlak._shared.constants import MAX_LOSS
from tvpatlak._shared.options import Range
from tvpatlak.estimators import filters
from tvpatlak.estimators.methods import from_counts
from tvpatlak.estimators.methods.from_frames import hypr_lr, nonlocal_means
from tvpatlak.estimators.methods.method import Filter, Method
from tvpatlak.estimators.methods.of_fit import BETA, SOLVERS, OfFit
from tvpatlak.estimators.options import FitOptions

WIDTHS = (0, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8.5, 10, 12, 15, 20, 30)  # mm, of a Gaussian filter of Ki
LOW_PASS_WIDTHS = (1, 1.5, 2, 3, 4, 6, 8, 11, 16, 22, 32, 64, 128)  # mm
STRENGTHS = (0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 1, 1.5, 2.2, 3.3, 5, 8)
WIDTH, POSITIVE = Range(0, 200), Range(1e-3, 1000)
GAUSSIAN, GAUSSIAN_AFTERWARDS = Filter("fwhm", filters.gaussian), Filter("post_fwhm", filters.gaussian)


def _from_counts(name: str, function: from_counts.FromCounts, about: str) -> Method:
    accepts = {setting: from_counts.ACCEPTS[setting] for setting in function.candidates}
    tuned = function.candidates
    return Method(name, function, about, accepts, candidates=tuned, last_filter=GAUSSIAN, starts_from="counts")


_ROWS = [
    Method("patlak", OfFit("patlak"), "Patlak's weighted line in each voxel"),
    Method("tv", OfFit("tv"), "TV-Patlak", accepts={"solver": SOLVERS, "beta": BETA}),
    Method(
        "gaussian",
        OfFit("patlak"),
        "A Gaussian filter of the plain map, not tuned. Its width is in mm, or else that of the paper's 3×3 filter",
        accepts={"fwhm": Range(0, 200, ("paper",))},
        fixed={"fwhm": FitOptions.fwhm},
        last_filter=GAUSSIAN,
    ),
    Method(
        "median",
        OfFit("patlak"),
        "The median of each voxel and its neighbours. At the rim it counts the mask alone, or as in the paper zeros",
        accepts={"rim": ("mask", "zeros")},
        fixed={"rim": "mask"},
        last_filter=Filter("rim", filters.median),
    ),
    Method(
        "best_gaussian",
        OfFit("patlak"),
        "A Gaussian filter of the plain map, which averages over the mask alone",
        accepts={"fwhm": WIDTH},
        candidates={"fwhm": WIDTHS},
        last_filter=GAUSSIAN,
    ),
    Method("joint", OfFit("joint"), "The joint estimate, from all frames", starts_from="pooled", needs_three=True),
    Method(
        "hypr_lr",
        hypr_lr,
        "HYPR-LR (Christian et al. 2010)",
        accepts={"fwhm": POSITIVE, "post_fwhm": WIDTH, "kloss": Range(0, MAX_LOSS, ("auto",))},
        candidates={"fwhm": LOW_PASS_WIDTHS},
        last_filter=GAUSSIAN_AFTERWARDS,
        starts_from="pooled",
    ),
    Method(
        "nonlocal_means",
        nonlocal_means,
        "Non-local means (Dutta et al. 2013)",
        accepts={"strength": POSITIVE, "post_fwhm": WIDTH},
        candidates={"strength": STRENGTHS},
        last_filter=GAUSSIAN_AFTERWARDS,
        starts_from="pooled",
        needs_three=True,
    ),
    _from_counts("direct", from_counts.DIRECT, "Direct Patlak, by nested EM (Wang and Qi 2010)"),
    _from_counts("kernel", from_counts.KERNEL_EM, "Kernel EM (Wang and Qi 2015), and then Patlak's line"),
    _from_counts("direct_kernel", from_counts.DIRECT_KERNEL, "Direct Patlak with that kernel (Gong et al. 2018)"),
]
METHODS = {method.name: method for method in _ROWS}
