"""Every option of a fit. The command line's flags are made from these."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from tvpatlak._shared.constants import LUMPED_CONSTANT, TISSUE_DENSITY
from tvpatlak._shared.errors import InputError, suggest
from tvpatlak._shared.messages import Message, Text
from tvpatlak._shared.options import OUTPUTS, Range, about_each, option
from tvpatlak._shared.text import normal
from tvpatlak.estimators.options import OURS, FitOptions
from tvpatlak.io.options import ReadOptions

OF_A_METHOD = ("method_settings", "alpha", "fwhm", "psf_fwhm", "guide", "register", "composite", "refit", "bootstrap")


@dataclass(frozen=True, kw_only=True)
class Settings(FitOptions, ReadOptions):
    """The options of reading and fitting, those of the result, and the rules between them."""

    glucose: float | None = option(None, "plasma glucose, for CMRGlc", Range(0.5, 35), OUTPUTS, "MMOL_PER_L")
    lumped_constant: float | None = option(
        None, f"for CMRGlc (default: {LUMPED_CONSTANT}, in a head only)", Range(0.1, 3), OUTPUTS, "NUMBER"
    )
    density: float = option(TISSUE_DENSITY, "of tissue, for CMRGlc", Range(0.1, 3), OUTPUTS, "G_PER_ML")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_input()
        if self.register and self.guide is None:
            raise InputError(
                Message("{register} aligns a guide, and none is given. Give the MR image with {guide}.", register=True)
            )

    @property
    def needs_three(self) -> Text:
        if self.method == "joint" and self.guide is not None:
            return Message("but the joint estimate needs three, to use {guide}.")
        return super().needs_three

    @property
    def needs_tv(self) -> list[str]:
        names = super().needs_tv if self.guide is None else [*super().needs_tv, "guide"]
        if self.labels is not None and not self.uses_tv:  # the PSF then corrects the regional table alone
            return [name for name in names if name != "psf_fwhm"]
        return names

    @classmethod
    def of(cls, options: Mapping[str, object]) -> "Settings":
        for name in options:
            if name not in ABOUT:
                raise InputError(f"There is no option '{name}'. {suggest(name, ABOUT)}")
        if isinstance(method := options.get("method"), Mapping):  # as a comparison takes it
            keywords = {name: value for name, value in method.items() if name != "method"}
            if "tune" in keywords:
                raise InputError("A real scan has no truth to tune with. Fix the settings that a comparison chose.")
            is_ours = method.get("method") in OURS
            options = {**options, "method": method.get("method")} | (
                keywords if is_ours else {"method_settings": keywords}
            )
            return cls.of(options)
        if not method and any(str(options.get(name)) not in ("None", "", "auto") for name in ("alpha", "composite")):
            options = {**options, "method": "tv"}  # whoever sets those two means TV-Patlak
        return cls(**options)  # type: ignore[arg-type]

    @property
    def files(self) -> list[Path]:
        return [value for value in [*self.blood_files, *vars(self).values()] if isinstance(value, Path)]

    def unsmoothed(self) -> "Settings":
        """The same, with plain Patlak as the method."""
        return replace(self, method="patlak", **{name: getattr(Settings, name) for name in OF_A_METHOD})

    def record(self) -> dict[str, object]:
        """As JSON values."""

        def plain(value: object) -> object:
            if isinstance(value, list) and all(isinstance(item, Path) for item in value):
                return [plain(item) for item in value]
            if isinstance(value, Path):
                return str(normal(value))
            return value if value is None or isinstance(value, str | float | int) else "array"

        record = {name: plain(value) for name, value in vars(self).items()}
        record |= {"drop_frames": list(self.drop_frames), "accept": list(self.accept)}
        if callable(self.method):
            record["method"] = f"{getattr(self.method, '__module__', '')}:{self.method_name}"
        if self.method_settings is not None:
            record["method_settings"] = json.loads(json.dumps(self.method_settings, default=repr), parse_constant=str)
        return record

    def _check_input(self) -> None:
        if self.relative and self.glucose:
            raise InputError(
                "Relative Patlak has no absolute scale, so it gives no CMRGlc.", Message("Leave out {glucose}.")
            )
        if self.relative and self.kloss:
            raise InputError(
                "A loss of tracer depends on the early input, which relative Patlak lacks.",
                Message("Leave out {kloss}."),
            )


ABOUT = about_each(Settings)
