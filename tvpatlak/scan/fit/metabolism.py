"""Whether a scan's Ki may be turned into a metabolic rate of glucose, and by which lumped constant."""

import re

from tvpatlak.constants import LUMPED_CONSTANT
from tvpatlak.frames import F18_HALF_LIFE
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.motion.head import is_larger_than_a_head
from tvpatlak.scan.prepare.scan import Scan
from tvpatlak.scan.read.filters import NOT_KNOWN
from tvpatlak.scan.read.notes import Notes
from tvpatlak.scan.read.parts import FDG

NAMES_NO_TRACER = rf"{NOT_KNOWN}|solution|\[?(18f|f-?18)\]?"  # what scanners and converters put in its place


def lumped_constant_for(scan: Scan, options: Settings, notes: Notes) -> float | None:
    """None if there is to be no CMRGlc. The notes then say why, if plasma glucose is known."""
    if not options.glucose:
        return None
    if other := _other_tracer(scan):
        reason, remedy = (
            f"it has a meaning only for FDG, and the tracer {other}",
            "Leave out --glucose, or correct the files if it is FDG.",
        )
    elif options.lumped_constant is None and is_larger_than_a_head(scan.mask, scan.spacing):
        reason = f"the mask is larger than a head, and the lumped constant of {LUMPED_CONSTANT} is the brain's"
        remedy = "Give --lumped-constant for the tissue that you study."
    else:
        return options.lumped_constant or LUMPED_CONSTANT
    seen = f"There is no CMRGlc, because {reason}."
    if "glucose_table" in notes.used:  # the value was found in a study's tables, and nobody asked for it
        notes.tell(seen if other else f"{seen} {remedy}")
    else:
        notes.warn("fit", seen, "Ki is not affected.", remedy)
    return None


def _other_tracer(scan: Scan) -> str:
    """What shows that the tracer is not FDG. Empty if nothing does."""
    for record in scan.timing.records:
        name = (record.tracer or "").lower()
        if not (re.search(FDG, name) or re.fullmatch(NAMES_NO_TRACER, name)):
            return f"is {record.tracer}"
        if record.half_life and abs(record.half_life / F18_HALF_LIFE - 1) > 0.02:
            return f"has a half-life of {record.half_life:g} min"
    return ""
