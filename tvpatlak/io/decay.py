"""How an image was corrected for decay, by its record or by an option."""

from dataclasses import dataclass

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message, Text
from tvpatlak.frames import Frames
from tvpatlak.io.acquisition import Acquisition
from tvpatlak.io.clock import Clock
from tvpatlak.io.findings import UNKNOWN
from tvpatlak.io.notes import Notes

MAX_HALF_LIVES = 20
FACTOR_TOLERANCE = 0.025  # in public data, scanners' own factors stray by up to 2% from the stated reference
SAME_MOMENT = 0.25  # minutes
Reference = float | str  # seconds from time zero, 'injection' or 'none', as in the options


@dataclass(frozen=True)
class Alternative:
    """Another reading of a scan's decay correction, under which its frames would be `factors` times as high.

    It is a finding if it changes Ki by more than `tolerance`. One that `is_overruled` by the decay factors is a finding
    only if the mean TAC speaks for it.
    """

    seen: str
    factors: np.ndarray
    remedy: Text
    tolerance: float = 0.01
    is_overruled: bool = False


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
            elapsed = np.zeros(times.shape)
        else:
            elapsed = np.full(times.shape, corrected_to / 60 - self.clock.injection)
        if self.half_life is None and elapsed.any():
            raise InputError(
                f"{source} must be decay-corrected to the injection, but the radionuclide is unknown.",
                Message("Set TracerRadionuclide in the sidecar, or give {half_life}."),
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
    stated: Acquisition,
    times: Frames,
    decay: Decay,
    given: Reference | None,
    from_file: bool,
    wrong_half_life: float | None,
    notes: Notes,
) -> tuple[np.ndarray, list[Alternative]]:
    """The factors that correct to the injection, and other readings that the record allows.

    `times` and the factors are (frames, 1), or (frames, slices) where slices have times of their own. The scanner
    may have corrected with a `wrong_half_life`.
    """
    if given == "factors":
        if (by_factors := _by_factors(stated, times)) is None or stated.is_uncorrected:
            raise InputError(
                f"{stated.source} does not list a decay factor that was applied to each frame; factors that are "
                "all 1 say nothing.",
                Message("Leave out {image_decay}, or give it the time to which the image is corrected."),
            )
        notes.assume("The scanner's decay factors are undone, and each frame is corrected to the injection.")
        return by_factors, []
    reference = _reference(stated, times, decay.clock, from_file, notes) if given is None else given
    factors = decay.of_frames(reference, times, stated.source)
    if reference == "none":
        notes.assume(f"The image was not decay-corrected. It is here, with a half-life of {times.half_life:g} min.")
    elif wrong_half_life:
        notes.use("image_half_life")
        notes.assume(f"The decay correction with a half-life of {wrong_half_life:g} min is undone, and made afresh.")
        wrong, its_times = Decay(wrong_half_life, decay.clock), Frames(times.start, times.duration, wrong_half_life)
        to_counts = wrong.of_frames(reference, its_times, stated.source) / wrong.of_frames(
            "none", its_times, stated.source
        )
        return to_counts * decay.of_frames("none", times, stated.source), []
    if given is not None:
        return factors, []
    if reference != "none" and (by_factors := _by_factors(stated, times)) is not None:
        is_otherwise = not np.allclose(by_factors / factors, 1, atol=1e-3)
        if is_otherwise and _each_to_its_own_start(stated, times):
            return by_factors, _follow_factors(stated, reference, factors / by_factors, notes)
    return factors, _alternatives(stated, times, Decay(times.half_life, decay.clock), reference, factors, from_file)


def _follow_factors(
    stated: Acquisition, reference: Reference, as_stated: np.ndarray, notes: Notes
) -> list[Alternative]:
    """A scanner's list of what it applied outranks a reference that a converter or a person wrote down."""
    seen = f"The decay factors in {stated.source} show each frame corrected to its own start."
    notes.put_right("decay-factors", seen, "They are undone, and each frame is corrected to the injection.")
    seen += " But the mean TAC follows kinetics only if those factors are out of date."
    remedy = Message("If the image was corrected again, give {image_decay}.", image_decay=reference)
    return [Alternative(seen, as_stated.mean(axis=1), remedy, FACTOR_TOLERANCE, is_overruled=True)]


def scanners_injection(stated: Acquisition) -> Reference:
    return "injection" if stated.scanner_injection is None else stated.scanner_injection


def _reference(stated: Acquisition, times: Frames, clock: Clock, from_file: bool, notes: Notes) -> Reference:
    if stated.is_uncorrected:
        return "none"
    by_mode = _by_mode(stated, clock)
    if stated.corrected_to is None and by_mode not in (None, "none"):
        notes.assume(f"The image's decay correction is read from DecayCorrection, {stated.decay_mode}.")
        return by_mode
    reference = stated.corrected_to or 0.0
    if (stated.is_decay_corrected or by_mode is not None) and stated.corrected_to is not None:
        return reference
    seen = f"The image is taken to be decay-corrected to {reference:g} s from time zero, which nothing confirms."
    starts_at_zero = times.start.min() + clock.injection < 1 and abs(clock.injection) < 1
    # Arrays come with a stated convention; files that are silent leave it open.
    if not from_file or (stated.is_decay_corrected and starts_at_zero) or _by_factors(stated, times) is not None:
        notes.assume(seen)
    else:
        # Scanners correct for decay unless they are told not to. To when, in a late scan, is among the alternatives.
        effect = "If it is not, Ki is wrong, often by 20% or more."
        notes.find("image-decay", seen, effect, Message("Give {image_decay}."), UNKNOWN, is_sure=False)
    return reference


def _by_mode(stated: Acquisition, clock: Clock) -> Reference | None:
    start = stated.start_candidates[0] if stated.start_candidates else 60 * clock.scan_start
    meanings: dict[str | None, Reference] = {"NONE": "none", "ADMIN": scanners_injection(stated), "START": start}
    return meanings.get(stated.decay_mode)


def _by_factors(stated: Acquisition, times: Frames) -> np.ndarray | None:
    """The correction that is still due if the scanner applied the factors that it lists."""
    applied = stated.decay_factors
    if applied is None or len(applied) != len(times) or (applied <= 0).any():
        return None
    if applied.shape != times.start.shape:
        applied = applied.mean(axis=1, keepdims=True)
    return 2 ** (times.start / times.half_life) * times.decay_within / applied


def _each_to_its_own_start(stated: Acquisition, times: Frames) -> bool:
    by_factors = _by_factors(stated, times)
    return by_factors is not None and np.allclose(by_factors, 2 ** (times.start / times.half_life), rtol=0.005)


def _alternatives(
    stated: Acquisition, times: Frames, decay: Decay, reference: Reference, used: np.ndarray, from_file: bool
) -> list[Alternative]:
    clock, source, found = decay.clock, stated.source, []
    first_start = times.start.min() + clock.injection
    taken = {"none": "not corrected", "injection": "corrected to the injection"}.get(str(reference))
    taken = taken or f"corrected to {float(reference):g} s from time zero"

    by_factors = _by_factors(stated, times)
    if by_factors is not None and reference != "none":  # beside raw frames, factors are there to be applied
        seen = f"The image is said to be decay-{taken}, but the decay factors in {source} show another correction."
        remedy = Message(
            "Give {image_decay} to follow them, or the true reference with {image_decay}.", image_decay="factors"
        )
        found.append(Alternative(seen, (by_factors / used).mean(axis=1), remedy, FACTOR_TOLERANCE))

    def could_be(other: Reference, seen: str) -> None:
        factors = decay.of_frames(other, times, source) / used
        found.append(Alternative(seen, factors.mean(axis=1), Message("Give the true reference with {image_decay}.")))

    if (by_mode := _by_mode(stated, clock)) is not None:
        could_be(by_mode, f"The image is taken as decay-{taken}, but {source} has DecayCorrection {stated.decay_mode}.")
    if stated.lacks_decay_in_list and reference != "none":
        could_be("none", f"The image is taken as decay-{taken}, but {source} does not list DECY as made.")
    if stated.decay_mode == "START" and stated.corrected_to is None and by_factors is None:
        for other in dict.fromkeys(stated.start_candidates or [60 * first_start]):
            could_be(other, f"No decay factors in {source} confirm START as {by_mode:g} s. It may be {other:g} s.")
    if from_file and stated.corrected_to is None and by_mode is None and by_factors is None and reference != "none":
        moments = {"the injection": clock.injection, "the scan's start": first_start}
        moment = max(moments, key=lambda name: abs(moments[name]))
        seen = f"Nothing says to when {source} is decay-corrected. Time zero is taken, but it may be {moment}."
        could_be(60 * moments[moment], seen)

    confirmed = any(np.allclose(one.factors, 1, atol=one.tolerance) for one in found)
    if not isinstance(reference, str) and not confirmed:
        usual = np.array([0, clock.injection, clock.scan_start, first_start])
        nearest = usual[np.abs(usual - reference / 60).argmin()]
        if abs(nearest - reference / 60) > SAME_MOMENT:
            seen = (
                f"ImageDecayCorrectionTime in {source} is {reference:g} s, which is neither time zero, the "
                f"injection nor the scan's start. The decay correction may really be to {60 * nearest:g} s."
            )
            could_be(60 * nearest, seen)
    return found
