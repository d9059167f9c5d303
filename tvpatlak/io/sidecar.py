"""The acquisition, as JSON sidecars and a file's name state it: in the fields of BIDS, and in those of converters."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message
from tvpatlak.io import layout
from tvpatlak.io.acquisition import Acquisition
from tvpatlak.io.clock import time_of_day
from tvpatlak.io.filters import stated_filter
from tvpatlak.io.options import ReadOptions
from tvpatlak.io.tables import units

NO_CORRECTION = r"(none|no|false|nac|off|uncorrected|not (attenuation )?corrected|no (attenuation )?correction)\.?"
TRUTH = {"true": True, "1": True, "false": False, "0": False, "": None}


@dataclass(frozen=True)
class _Fields:
    values: layout.Sidecar
    source: str

    def text(self, *keys: str) -> str:
        """The first of these that is there."""
        return next((str(self.values[key]).strip() for key in keys if key in self.values), "")

    def numbers(self, key: str, needed: bool = False) -> np.ndarray | None:
        """None if the field is absent. One that holds anything else is refused, if it is `needed`."""
        if key not in self.values:
            return None
        with suppress(TypeError, ValueError):
            values = np.array(self.values[key], dtype=float, ndmin=1)
            if values.ndim == 1 and values.size and np.isfinite(values).all():
                return values
        if needed:
            raise InputError(f"{key} in {self.source} is {self.text(key)[:60]}. Give it in seconds, as numbers.")
        return None

    def number(self, key: str, needed: bool = False, factor: float = 1.0) -> float | None:
        values = self.numbers(key, needed)
        return None if values is None else factor * float(values[0])

    def day(self, key: str) -> date | None:
        with suppress(ValueError):
            return date.fromisoformat(self.text(key))
        return None


def read_sidecars(image: Path, source: str, options: ReadOptions) -> Acquisition:
    """`source` names the image. A field that an option replaces may hold anything."""
    paths = layout.Lineage.of(image).sidecars
    layers = [layout.read_json([path]) for path in paths]
    values = {key: value for layer in layers for key, value in layer.items() if value not in (None, "", "n/a")}
    fields, entities = _Fields(values, " with ".join(map(str, paths[::-1])) or source), layout.parse(image)[0]

    state = fields.text("ImageDecayCorrected").lower()
    if state not in TRUTH and options.image_decay is None:
        raise InputError(
            f"ImageDecayCorrected in {fields.source} is '{state}'.",
            Message("Make it true or false, or give {image_decay}."),
        )
    mode = fields.text("DecayCorrection").upper() or None
    corrected_to = fields.number("ImageDecayCorrectionTime", options.image_decay is None and TRUTH[state] is not False)
    injection = fields.number("InjectionStart", needed=options.injection_start is None)
    if injection is None and mode == "ADMIN" and corrected_to:  # dcm2niix gives the injection only in this way
        injection = corrected_to
    corrections = fields.text("CorrectedImage").upper()
    factors = [fields.numbers(key) for key in ("DecayCorrectionFactor", "DecayFactor")]
    applied = [listed[:, None] for listed in factors if listed is not None and (listed != 1).any()]
    return Acquisition(
        source=fields.source,
        starts=fields.numbers("FrameTimesStart", needed=options.frames is None),
        durations=fields.numbers("FrameDuration", needed=options.frames is None),
        slice_offsets=_slice_offsets(fields),
        may_be_middles=False if "FrameTimesStart" in values else None,
        time_zero=time_of_day(fields.text("TimeZero")),
        series_time=time_of_day(fields.text("TimeZero", "SeriesTime", "AcquisitionTime")),
        scan_start=fields.number("ScanStart"),
        injection=injection,
        scanner_injection=injection,
        injection_time=time_of_day(fields.text("RadiopharmaceuticalStartTime", "InjectionTime")),
        is_infusion="infusion" in fields.text("ModeOfAdministration").lower(),
        nuclide=fields.text("TracerRadionuclide") or None,
        half_life=units.half_life(fields.text("TracerRadionuclide")),
        scanner_half_life=half_life_in_minutes(fields.number("RadionuclideHalfLife")),
        is_decay_corrected=TRUTH.get(state),
        corrected_to=corrected_to,
        decay_mode=mode,
        decay_factors=applied[0] if applied else None,
        lacks_decay_in_list="DECY" not in corrections if corrections else None,
        unit=fields.text("Units", "Unit") or None,
        suv_kind=fields.text("SUVType").upper() or ("BW" if "bw" in fields.text("Units", "Unit").lower() else None),
        dose=_dose(fields),
        weight=fields.number("BodyWeight", factor=1000) or fields.number("PatientWeight", factor=1000),
        scale_factors=fields.numbers("ScaleFactor"),
        no_attenuation_correction=_lacks_attenuation(fields, entities.get("rec", "")),
        reconstruction=_reconstruction(fields),
        post_filter=stated_filter(values.get("ReconFilterType"), values.get("ReconFilterSize"))
        or stated_filter(values.get("ConvolutionKernel")),
        tracer=fields.text("TracerName", "Radiopharmaceutical") or entities.get("trc"),
        subject=entities.get("sub"),
        session=entities.get("ses"),
        patient_id=fields.text("PatientID") or None,
        patient_name=fields.text("PatientName") or None,
        scan_date=fields.day("ScanDate"),
        injection_date=fields.day("InjectionDate"),
    )


def half_life_in_minutes(seconds: float | None) -> float | None:
    """None too if it looks like minutes already, where seconds are due."""
    if not seconds or seconds < 0 or (units.is_half_life(seconds) and not units.is_half_life(seconds / 60)):
        return None
    return seconds / 60


def _slice_offsets(fields: _Fields) -> np.ndarray | None:
    offsets, direction = fields.numbers("SliceTiming"), fields.text("SliceEncodingDirection") or "k"
    if offsets is None:
        return None
    if offsets.any() and direction not in ("k", "k-"):
        raise InputError(f"{fields.source} times its slices along '{direction}'. Make that the image's third axis, k.")
    return offsets[None, ::-1] if direction == "k-" else offsets[None]


def _reconstruction(fields: _Fields) -> str | None:
    name, parameters = (
        fields.text("ReconMethodName", "ReconstructionMethod"),
        fields.numbers("ReconMethodParameterValues"),
    )
    listed = "" if parameters is None else f" ({', '.join(f'{value:g}' for value in parameters)})"
    is_named = name and not name.lower().startswith(("none", "unknown", "simulated"))  # these name no reconstruction
    return name + listed if is_named else None


def _dose(fields: _Fields) -> float | None:
    if factor := units.activity(fields.text("InjectedRadioactivityUnits") + "/mL"):
        return fields.number("InjectedRadioactivity", factor=factor)
    return fields.number("RadionuclideTotalDose", factor=1e-3)


def _lacks_attenuation(fields: _Fields, reconstruction: str) -> str | None:
    """Empty if the correction is listed as made."""
    stated, listed = fields.text("AttenuationCorrection"), fields.text("CorrectedImage").upper()
    if re.fullmatch(NO_CORRECTION, stated.lower()):
        return f"AttenuationCorrection is '{stated}'"
    if reconstruction.startswith("nac"):
        return f"the name has rec-{reconstruction}"
    if listed:
        return "" if "ATTN" in listed else "CorrectedImage does not list ATTN"
    return None
