"""Options that nothing used. One that was given is named, and none is listed as having played a part."""

from tvpatlak._shared.messages import Message, Text, named
from tvpatlak.io.findings import HARMLESS, Consequence
from tvpatlak.io.notes import Notes
from tvpatlak.scan.fit.settings import Settings

# Whatever reads a file says which of these it asked for. Each has the reason why nothing may have.
ASKED_FOR = {
    "frame_units": "no table of frames needs it",
    "time_zero": "no table has times of day",
    "image_half_life": "the image's own decay correction is not used",
    "blood_column": "no table of samples is read",
    "blood_units": "no samples are read",
    "blood_time_units": "no table of blood needs it",
    "blood_decay": "no samples are read",
    "plasma_ratio": "the samples are plasma already",
}


def idle_options(settings: Settings, notes: Notes) -> dict[str, Text]:
    """Each with the reason why it has no effect on this fit."""
    reasons: dict[str, Text] = {name: reason for name, reason in ASKED_FOR.items() if name not in notes.used}
    if settings.labels is None:
        reasons["label_names"] = Message("there are no {labels}")
    if settings.glucose is None:
        reasons |= dict.fromkeys(("lumped_constant", "density"), Message("without {glucose} there is no CMRGlc"))
    if not settings.uses_tv:
        reasons["alpha"] = Message("it belongs to {method}", method="tv")
    if settings.method != "tv":
        reasons["composite"] = Message("it belongs to {method}", method="tv")
    if settings.method != "gaussian":
        reasons["fwhm"] = Message("it belongs to {method}", method="gaussian")
    return reasons


def name_unused(settings: Settings, notes: Notes) -> None:
    for name, reason in idle_options(settings, notes).items():
        changes_nothing = name == "plasma_ratio" and settings.plasma_ratio == 1
        if getattr(settings, name) != getattr(Settings, name) and not changes_nothing:
            seen = Message("{} has no effect, because {}.", named(name), reason)
            notes.find("unused-option", seen, "Ki is not affected.", "Leave it out.", HARMLESS)
    # A study is given one list for all of its scans, most of which are sound. So this is no warning.
    idle = sorted({*settings.accept} - {finding.name for finding in notes.leading_to(Consequence.STOP)})
    notes.told += [
        Message("{accept} is not needed, since no such finding stops this fit.", accept=name) for name in idle
    ]
