"""The post-filter that a scan's files state: BIDS's `ReconFilterType` and `ReconFilterSize`, or `ConvolutionKernel`."""

import re
from contextlib import suppress
from dataclasses import dataclass

NUMBER = r"\d+(?:\.\d*)?"
NO_FILTER = r"(xyz?\s*)?(none|no\s*filter|unfiltered|all[- ]?pass|off)[\s\d.]*"
NOT_KNOWN = r"n/?a|unknown|not (known|available|specified)|"  # which converters write where they know nothing
# As in 'XYZ Gauss4.00', 'XYZ G5.00' and 'GAUSSIAN 3 3' of Siemens, and 'GaussianXYZ' or 'Gaussian 4 mm' in sidecars.
GAUSSIAN = (
    rf"(?:(?:3-?d|fwhm)\s*)*(?P<before>xyz|xy|z)?[\s_-]*g(?:auss(?:ian)?)?[\s_-]*(?P<after>xyz|xy|z)?(?:\s*(?:post-?\s*)?filter)?"
    rf"(?P<sizes>(?:[\s,:=]*(?:fwhm[\s=]*)?{NUMBER}\s*(?:mm)?)*)(?:\s*fwhm)?"
)


@dataclass(frozen=True)
class StatedFilter:
    """`words` are the files' own. `widths` are in mm, within a slice and across slices; zeros for no filter.

    They are None for a Gaussian of no stated width, and for a filter that `is_gaussian` denies.
    """

    words: str
    is_gaussian: bool
    widths: tuple[float, float] | None = None

    @property
    def is_none(self) -> bool:
        return self.widths == (0, 0)


def stated_filter(kinds: object, sizes: object = None) -> StatedFilter | None:
    """Either may be a list. Text is understood whole, or counts as a filter that is not known to be Gaussian."""
    names = [str(kind).strip() for kind in _listed(kinds) if not re.fullmatch(NOT_KNOWN, str(kind).strip().lower())]
    if not names:
        return None
    numbers = _numbers(sizes)
    words = ", ".join(names) + "".join(f" {size:g} mm" for size in numbers or [] if size)
    if all(re.fullmatch(NO_FILTER, name.lower()) for name in names):
        return StatedFilter(words, True, (0, 0))
    if len(names) == len(numbers or []) > 1:  # a size for each filter
        own = [_gaussian(name, [size]) for name, size in zip(names, numbers or [], strict=True)]
    else:
        own = [_gaussian(name, numbers) for name in names]
    if any(widths is None for widths in own):
        return StatedFilter(words, False)
    known = [widths for widths in own if widths]
    if len(known) < len(own):
        return StatedFilter(words, True)
    within, across = (sum(widths[axis] ** 2 for widths in known) ** 0.5 for axis in (0, 1))  # one after the other
    return StatedFilter(words, True, (within, across))


def _gaussian(name: str, sizes: list[float] | None) -> tuple[float, ...] | None:
    """Its widths within and across slices; empty if they are not stated, and None if it is no Gaussian."""
    if re.fullmatch(NO_FILTER, name.lower()):
        return 0, 0
    found = re.fullmatch(GAUSSIAN, name.lower())
    if not found:
        return None
    sizes = sizes if sizes and any(sizes) else [float(size) for size in re.findall(NUMBER, found["sizes"])] or sizes
    if not sizes or len(sizes) > 3:
        return ()
    axes = found["before"] or found["after"] or "xyz"
    return sizes[0] * ("x" in axes), sizes[-1] * ("z" in axes)


def _listed(value: object) -> list:
    if value is None:
        return []
    return [value] if isinstance(value, str | int | float) else list(value) if hasattr(value, "__iter__") else [value]


def _numbers(sizes: object) -> list[float] | None:
    with suppress(TypeError, ValueError):
        numbers = [float(part) for size in _listed(sizes) for part in str(size).removesuffix("mm").split()]
        return numbers if all(0 <= number < 100 for number in numbers) else None
    return None
