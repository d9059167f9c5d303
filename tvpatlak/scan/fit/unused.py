"""Options that were given, and that nothing used."""

from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.read.notes import Notes
from tvpatlak.scan.read.options import flag

# Whatever reads a file says which of these it asked for. Each has the reason why nothing may have.
ASKED_FOR = {
    "frame_units": "no table of frames needs it",
    "time_zero": "no table has times of day",
    "blood_column": "no table of samples is read",
    "blood_units": "no samples are read",
    "blood_time_units": "no table of blood needs it",
    "blood_decay": "no samples are read",
    "plasma_ratio": "the samples are plasma already",
}


def name_unused(settings: Settings, notes: Notes) -> None:
    reasons = {name: reason for name, reason in ASKED_FOR.items() if name not in notes.used}
    if settings.plasma_ratio == 1:
        reasons.pop("plasma_ratio", None)
    if settings.labels is None:
        reasons["label_names"] = "there are no --labels"
    if settings.glucose is None:
        reasons |= dict.fromkeys(("lumped_constant", "density"), "without --glucose there is no CMRGlc")
    if settings.method not in ("tv", "joint"):
        reasons["alpha"] = "it belongs to --method tv"
    if settings.method != "tv":
        reasons["composite"] = "it belongs to --method tv"
    if settings.method != "gaussian":
        reasons["fwhm"] = "it belongs to --method gaussian"
    for name, reason in reasons.items():
        if getattr(settings, name) != getattr(Settings, name):
            notes.warn("fit", f"{flag(name)} has no effect, because {reason}.", "Ki is not affected.", "Leave it out.")
