"""The record of how an image was acquired. Each format fills it once, and nothing later sees a header."""

import re
from dataclasses import dataclass, fields, replace
from datetime import date

import numpy as np

from tvpatlak.frames import F18_HALF_LIFE
from tvpatlak.io.filters import NOT_KNOWN, StatedFilter

FDG = r"fdg|(fluor|deoxy|18f|f-?18).*glu[ck]os|glu[ck]os.*(18f|f-?18)"  # in its names
NAMES_NO_TRACER = rf"{NOT_KNOWN}|solution|glu[ck]ose|\[?(18f|f-?18)\]?"  # what scanners and converters put in its place
SAME_HALF_LIFE = 0.02


@dataclass(frozen=True)
class Acquisition:
    """Times are in seconds from time zero, and times of day in seconds from midnight. None means not stated."""

    source: str  # where it was read from, for messages

    # Frames. Each starts with its first slice.
    starts: np.ndarray | None = None
    durations: np.ndarray | None = None
    slice_offsets: np.ndarray | None = None  # from the frame's start, as (frames, slices); zeros if all start together
    slice_durations: np.ndarray | None = None
    may_be_middles: bool | None = None  # the starts, for all that the headers show

    # Clocks
    time_zero: float | None = None  # as a time of day
    series_time: float | None = None  # that, or else the time of day that a converter gives the series
    scan_start: float | None = None
    injection: float | None = None
    scanner_injection: float | None = None  # as the scanner knew it, whatever an option says
    injection_time: float | None = None  # a time of day, which only a converter gives
    unread_injection: str | None = None  # what stood in place of a time; it may hold a date
    is_infusion: bool | None = None

    # Decay
    nuclide: str | None = None  # its name, as it is written
    half_life: float | None = None  # minutes, by the radionuclide's name
    scanner_half_life: float | None = None
    is_decay_corrected: bool | None = None
    corrected_to: float | None = None
    decay_mode: str | None = None  # DICOM's NONE, START or ADMIN
    start_candidates: tuple[float, ...] | None = None  # what START may mean, the likeliest first
    decay_factors: np.ndarray | None = None  # (frames, 1) or (frames, slices)
    lacks_decay_in_list: bool | None = None  # the list of the corrections made leaves it out

    # Values
    unit: str | None = None
    suv_kind: str | None = None
    dose: float | None = None  # kBq
    weight: float | None = None  # g
    scale_factors: np.ndarray | None = None
    no_attenuation_correction: str | None = None  # the words that say so

    # Reconstruction
    reconstruction: str | None = None  # its name, with any parameters
    post_filter: StatedFilter | None = None

    # Whose scan it is
    tracer: str | None = None
    subject: str | None = None
    session: str | None = None
    patient_id: str | None = None
    patient_name: str | None = None
    scan_date: date | None = None
    injection_date: date | None = None

    def corrected_by(self, other: "Acquisition") -> "Acquisition":
        """What the other states wins."""
        stated = {item.name: getattr(other, item.name) for item in fields(other)}
        return replace(self, **{name: value for name, value in stated.items() if value is not None})

    @property
    def is_fdg(self) -> bool:
        """Whether the tracer is stated to be that."""
        return bool(re.search(FDG, (self.tracer or "").lower()))

    @property
    def names_another_tracer(self) -> bool:
        return not (self.is_fdg or re.fullmatch(NAMES_NO_TRACER, (self.tracer or "").lower()))

    @property
    def other_tracer(self) -> str:
        """What shows that the tracer is not FDG, in words that follow 'the tracer'. Empty if nothing does."""
        if self.names_another_tracer:
            return f"is {self.tracer}"
        if self.half_life and abs(self.half_life / F18_HALF_LIFE - 1) > SAME_HALF_LIFE:
            return f"has a half-life of {self.half_life:g} min"
        return ""

    @property
    def is_uncorrected(self) -> bool:
        return self.decay_mode == "NONE" if self.is_decay_corrected is None else not self.is_decay_corrected
