"""How an image was corrected for decay, by its BIDS fields, the converter's own, or an option."""

from dataclasses import dataclass

import numpy as np

from tvpatlak.errors import InputError
from tvpatlak.frames import Frames
from tvpatlak.scan.read.clock import Clock
from tvpatlak.scan.read.image import Fields
from tvpatlak.scan.read.notes import Notes

MAX_HALF_LIVES = 20
FACTOR_TOLERANCE = 0.025  # in public data, scanners' own factors stray by up to 2% from the stated reference
SAME_MOMENT = 0.25  # minutes
Reference = float | str  # seconds from time zero, 'injection' or 'none', as in the options


@dataclass(frozen=True)
class Rival:
    """Another reading of a scan's decay correction, under which its frames would be `factors` times as high.

    It is worth a doubt if it changes Ki by more than `tolerance`.
    """

    seen: str
    factors: np.ndarray
    remedy: str
    tolerance: float = 0.01


@dataclass(frozen=True)
class Decay:
    """Corrects to the injection. `half_life` is None if the radionuclide is unknown."""

    half_life: float | None
    clock: Clock

    def factors(self, corrected_to: Reference, times: np.ndarray, source: object) -> np.ndarray:
        """For samples taken at `times`, in minutes since injection."""
        if corrected_to == "none":
            elapsed = times
        elif isinstance(corrected_to, str):
            elapsed = np.zeros(len(times))
        else:
            elapsed = np.full(len(times), corrected_to / 60 - self.clock.injection)
        if self.half_life is None and elapsed.any():
            raise InputError(
                f"{source} must be decay-corrected to the injection, but the radionuclide is unknown. "
                "Set TracerRadionuclide in the sidecar, or give --half-life."
            )
        half_lives = elapsed / (self.half_life or 1)
        if np.abs(half_lives).max(initial=0) > MAX_HALF_LIVES:
            raise InputError(
                f"The decay correction of {source} spans over {MAX_HALF_LIVES} half-lives. Check its times and their "
                "unit."
            )
        return 2**half_lives

    def of_frames(self, corrected_to: Reference, frames: Frames, source: object) -> np.ndarray:
        factors = self.factors(corrected_to, frames.start, source)
        return factors * frames.decay_within if corrected_to == "none" else factors


def image_decay(
    fields: Fields, frames: Frames, decay: Decay, given: Reference | None, from_file: bool, notes: Notes
) -> tuple[np.ndarray, list[Rival]]:
    """The factors that correct each frame to the injection, and other readings that the fields would allow."""
    if given == "factors":
        if (by_factors := _by_factors(fields, frames)) is None or is_uncorrected(fields):
            raise InputError(
                f"{fields.source} does not list a decay factor that was applied to each frame; factors that are all 1 "
                "say nothing. Leave out --image-decay, or give it the time to which the image is corrected."
            )
        notes.assume("The scanner's decay factors are undone, and each frame is corrected to the injection.")
        return by_factors, []
    reference = _stated(fields, frames, decay.clock, from_file, notes) if given is None else given
    factors = decay.of_frames(reference, frames, fields.source)
    if reference == "none":
        notes.assume(f"The image was not decay-corrected. It is here, with a half-life of {frames.half_life:g} min.")
    if given is not None:
        return factors, []
    return factors, _rivals(fields, frames, Decay(frames.half_life, decay.clock), reference, factors)


def _stated(fields: Fields, frames: Frames, clock: Clock, from_file: bool, notes: Notes) -> Reference:
    state, converters = fields.text("ImageDecayCorrected").lower(), _converters(fields, clock)
    if state not in ("true", "false", "1", "0", ""):
        raise InputError(
            f"ImageDecayCorrected in {fields.source} is '{state}'. Make it true or false, or give --image-decay."
        )
    if is_uncorrected(fields):
        return "none"
    timed = "ImageDecayCorrectionTime" in fields
    if not timed and converters not in (None, "none"):
        notes.assume(f"The image's decay correction is read from DecayCorrection, {fields.text('DecayCorrection')}.")
        return converters
    reference = 60 * float(fields.minutes("ImageDecayCorrectionTime")[0]) if timed else 0.0
    if (state or converters is not None) and timed:
        return reference
    seen = f"The image is taken to be decay-corrected to {reference:g} s from time zero, which nothing confirms."
    starts_at_zero = frames.start[0] + clock.injection < 1 and abs(clock.injection) < 1
    # Arrays come with a stated convention; files that are silent leave a real doubt.
    if not from_file or (state and starts_at_zero) or _by_factors(fields, frames) is not None:
        notes.assume(seen)
    else:
        notes.warn("decay", seen, "If it is not, Ki is wrong, often by 20% or more.", "Give --image-decay.")
    return reference


def is_uncorrected(fields: Fields) -> bool:
    return fields.text("ImageDecayCorrected", "DecayCorrection").lower() in ("false", "0", "none")


def stated_injection(fields: Fields) -> Reference:
    """The injection as the scanner knew it, even if a flag has since moved it."""
    stated = fields.numbers("InjectionStart")
    return float(stated[0]) if stated.size else "injection"


def _converters(fields: Fields, clock: Clock) -> Reference | None:
    """What DICOM's DecayCorrection says, which dcm2niix copies."""
    start = float(np.append(fields.numbers("DecayReferences"), 60 * clock.scan_start)[0])
    meanings: dict[str, Reference] = {"NONE": "none", "ADMIN": stated_injection(fields), "START": start}
    return meanings.get(fields.text("DecayCorrection").upper())


def _by_factors(fields: Fields, frames: Frames) -> np.ndarray | None:
    """The correction that is still due if the scanner applied the factors that it lists."""
    for key in ("DecayCorrectionFactor", "DecayFactor"):
        applied = fields.numbers(key)
        if len(applied) == len(frames) and (applied > 0).all() and (applied != 1).any():
            return 2 ** (frames.start / frames.half_life) * frames.decay_within / applied
    return None


def _rivals(fields: Fields, frames: Frames, decay: Decay, reference: Reference, used: np.ndarray) -> list[Rival]:
    clock, rivals = decay.clock, []
    taken = {"none": "not corrected", "injection": "corrected to the injection"}.get(str(reference))
    taken = taken or f"corrected to {float(reference):g} s from time zero"

    by_factors = _by_factors(fields, frames)
    if by_factors is not None and reference != "none":  # beside raw frames, factors are there to be applied
        own_start = np.allclose(by_factors, 2 ** (frames.start / frames.half_life), rtol=0.005)
        shown = "each frame corrected to its own start" if own_start else "another correction"
        seen = f"The image is said to be decay-{taken}, but the decay factors in {fields.source} show {shown}."
        remedy = "Give --image-decay factors to follow them, or the true reference with --image-decay."
        rivals.append(Rival(seen, by_factors / used, remedy, FACTOR_TOLERANCE))

    def could_be(other: Reference, seen: str) -> None:
        factors = decay.of_frames(other, frames, fields.source) / used
        rivals.append(Rival(seen, factors, "Give the true reference with --image-decay."))

    if (converters := _converters(fields, clock)) is not None:
        key = fields.text("DecayCorrection")
        could_be(converters, f"The image is taken as decay-{taken}, but {fields.source} has DecayCorrection {key}.")
    corrections = fields.text("CorrectedImage").upper()
    if corrections and "DECY" not in corrections and reference != "none":
        could_be("none", f"The image is taken as decay-{taken}, but {fields.source} does not list DECY as made.")
    if fields.text("DecayCorrection").upper() == "START" and "ImageDecayCorrectionTime" not in fields:
        others = fields.numbers("DecayReferences").tolist() or [60 * (frames.start[0] + clock.injection)]
        for other in dict.fromkeys(others if by_factors is None else []):
            could_be(
                other, f"No decay factors in {fields.source} confirm START as {converters:g} s. It may be {other:g} s."
            )

    confirmed = any(np.allclose(rival.factors, 1, atol=rival.tolerance) for rival in rivals)
    if not isinstance(reference, str) and not confirmed:
        usual = np.array([0, clock.injection, clock.scan_start, frames.start[0] + clock.injection])
        nearest = usual[np.abs(usual - reference / 60).argmin()]
        if abs(nearest - reference / 60) > SAME_MOMENT:
            seen = (
                f"ImageDecayCorrectionTime in {fields.source} is {reference:g} s, which is neither time zero, the "
                f"injection nor the scan's start. The decay correction may really be to {60 * nearest:g} s."
            )
            could_be(60 * nearest, seen)
    return rivals
