"""Whether a scan's Ki may be turned into a metabolic rate of glucose, and by which lumped constant."""

import pandas as pd

from tvpatlak._shared.constants import LUMPED_CONSTANT
from tvpatlak._shared.messages import Message, sentences
from tvpatlak.estimators.motion.head import is_larger_than_a_head
from tvpatlak.io.findings import HARMLESS
from tvpatlak.io.notes import Notes
from tvpatlak.patlak import cmrglc
from tvpatlak.scan.fit.settings import Settings
from tvpatlak.scan.prepare.scan import Scan


def lumped_constant_for(scan: Scan, options: Settings, notes: Notes) -> float | None:
    """None if there is to be no CMRGlc. The notes then say why, if plasma glucose is known."""
    if not options.glucose:
        return None
    if other := max(record.other_tracer for record in scan.timing.records):
        reason = f"it has a meaning only for FDG, and the tracer {other}"
        remedy = Message("Leave out {glucose}, or correct the files if it is FDG.")
    elif options.lumped_constant is None and is_larger_than_a_head(scan.mask, scan.spacing):
        reason = f"the mask is larger than a head, and the lumped constant of {LUMPED_CONSTANT} is the brain's"
        remedy = Message("Give {lumped_constant} for the tissue that you study.")
    else:
        return options.lumped_constant or LUMPED_CONSTANT
    seen = f"There is no CMRGlc, because {reason}."
    if "glucose_table" in notes.used:  # the value was found in a study's tables, and nobody asked for it
        notes.tell(seen if other else sentences(seen, remedy))
    else:
        notes.find("no-cmrglc", seen, "Ki is not affected.", remedy, HARMLESS)
    return None


def with_cmrglc(regions: pd.DataFrame, glucose: float, lumped_constant: float, density: float) -> pd.DataFrame:
    table = regions.copy()
    for ki, name, before in (("Ki", "CMRGlc", "coverage"), ("Ki-pvc", "CMRGlc-pvc", "pvc-note")):
        if ki in table:
            rate = cmrglc(table[ki].to_numpy(), glucose, lumped_constant, density)
            table.insert(list(table).index(before), name, rate)
    return table
