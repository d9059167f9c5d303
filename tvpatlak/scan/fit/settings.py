"""Every option of a fit. The command line's flags are made from these."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path

from tvpatlak.constants import LUMPED_CONSTANT, MAX_LOSS, METHODS, TISSUE_DENSITY
from tvpatlak.errors import InputError, Range, suggest
from tvpatlak.scan.read.layout import normal
from tvpatlak.scan.read.options import BEYOND, FIT, OUTPUTS, SWITCH, Options, ReadOptions, choice, flag, option

FEWEST_DRAWS = 5


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    """Those that decide how Ki is estimated."""

    method: str = choice("tv", FIT, (*METHODS, "joint"), "the estimator; joint gives the best maps")
    alpha: float | str = option(
        "auto", FIT, "auto|lcurve|NUMBER", "for tv; smaller smooths more", Range(1e-12, 1e12, ("auto", "lcurve"))
    )
    fwhm: float = option(4.0, FIT, "MM", "width of the gaussian method's filter", Range(0.01, 50))
    weights: str = choice("pooled", FIT, ("pooled", "paper"), "frame weights")
    kloss: float | str = option(0.0, BEYOND, "auto|PER_MIN", "loss of trapped tracer", Range(0, MAX_LOSS, ("auto",)))
    psf_fwhm: float = option(0.0, BEYOND, "MM", "the image's resolution, to be undone", Range(0, 20))
    composite: str = choice(
        "auto",
        BEYOND,
        ("auto", "yes", "no"),
        "for tv: borrow precision from the summed frames; auto does so with --psf-fwhm",
    )
    refit: bool = option(False, BEYOND, SWITCH, "for tv and joint: put back the contrast that smoothing takes")
    bootstrap: int = option(
        0, BEYOND, "DRAWS", "map the uncertainty of Ki from this many draws, such as 20", Range(0, 1000, whole=True)
    )

    @property
    def needs_three(self) -> str:
        """Why two fitted frames will not do, and the remedy; empty if they will."""
        if self.method == "joint":
            return "but --method joint needs three, to measure the noise by. Give an earlier --t-star."
        if self.method == "tv" and self.alpha == "auto":
            return "which leave no residual to measure the noise by. Give a number for --alpha, or an earlier --t-star."
        if self.bootstrap or self.composite == "yes":
            return "but --bootstrap and --composite need three. Give an earlier --t-star."
        return ""


@dataclass(frozen=True, kw_only=True)
class Settings(FitOptions, ReadOptions):
    """The options of reading and fitting, those of the result, and the rules between them."""

    glucose: float | None = option(None, OUTPUTS, "MMOL_PER_L", "plasma glucose, for CMRGlc", Range(0.5, 35))
    lumped_constant: float = option(LUMPED_CONSTANT, OUTPUTS, "NUMBER", "for CMRGlc", Range(0.1, 3))
    density: float = option(TISSUE_DENSITY, OUTPUTS, "G_PER_ML", "of tissue, for CMRGlc", Range(0.1, 3))

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_input()
        self._check_estimator()

    @classmethod
    def of(cls, options: Mapping[str, object]) -> "Settings":
        for name in options:
            if name not in ABOUT:
                raise InputError(f"There is no option '{name}'. {suggest(name, ABOUT)}")
        return cls(**options)  # type: ignore[arg-type]

    def record(self) -> dict[str, object]:
        """As JSON values."""

        def plain(value: object) -> object:
            if isinstance(value, list) and all(isinstance(item, Path) for item in value):
                return [plain(item) for item in value]
            if isinstance(value, Path):
                return str(normal(value))
            return value if value is None or isinstance(value, str | float | int) else "array"

        return {name: plain(value) for name, value in vars(self).items()} | {"drop_frames": list(self.drop_frames)}

    def _check_input(self) -> None:
        if self.relative and self.glucose:
            raise InputError("Relative Patlak has no absolute scale, so it gives no CMRGlc. Leave out --glucose.")
        if self.relative and self.kloss:
            raise InputError(
                "A loss of tracer depends on the early input, which relative Patlak lacks. Leave out --kloss."
            )

    def _check_estimator(self) -> None:
        owners = {  # whether each is used, and the methods that have it
            "psf_fwhm": (self.psf_fwhm > 0, ("tv", "joint")),
            "guide": (self.guide is not None, ("tv", "joint")),
            "composite": (self.composite == "yes", ("tv",)),
            "refit": (self.refit, ("tv", "joint")),
            "bootstrap": (self.bootstrap > 0, ("tv", "joint")),
        }
        for name, (is_used, methods) in owners.items():
            if is_used and self.method not in methods:
                owner = " or ".join(methods)
                raise InputError(f"{flag(name)} belongs to --method {owner}, not {self.method}. Leave out one of them.")
            if is_used and self.alpha == "lcurve" and name != "bootstrap":
                raise InputError(
                    f"The L-curve is for the paper's penalty. With {flag(name)}, give --alpha auto or a number."
                )
        if self.method == "joint" and self.alpha == "lcurve":
            raise InputError("The L-curve is for the paper's penalty. With --method joint, leave out --alpha.")
        if self.register and self.guide is None:
            raise InputError("--register aligns a guide, and none is given. Give the MR image with --guide.")
        if 0 < self.bootstrap < FEWEST_DRAWS:
            raise InputError(
                f"--bootstrap is {self.bootstrap}, too few draws for a spread. Give {FEWEST_DRAWS} or more, such as 20."
            )


ABOUT = {item.name: item.metadata["about"] for item in fields(Settings)}
