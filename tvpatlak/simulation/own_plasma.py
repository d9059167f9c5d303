"""A user's blood table as the input of a simulation. It is read as that of a scan is."""

from pathlib import Path

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.messages import Message
from tvpatlak.input_function import InputFunction
from tvpatlak.io.blood import read_blood, read_tables
from tvpatlak.io.clock import Clock
from tvpatlak.io.decay import Decay
from tvpatlak.io.notes import Notes
from tvpatlak.io.options import ReadOptions


def read_plasma(path: Path) -> tuple[InputFunction, list[str], list[str]]:
    """Read a blood table as the input of a simulation, with what was assumed and what is worth a warning.

    Whatever curve is read is the simulation's truth, so no finding stops it. Nor has it the options of a fit, so no
    remedy may name one.
    """
    notes = Notes()
    try:
        samples = read_blood(read_tables([path], ReadOptions()), [Decay(None, Clock())], ReadOptions(), notes).samples
    except InputError as error:
        raise InputError(_without_options(error.message)) from None
    return samples, notes.assumptions, [_without_options(finding.message) for finding in notes.findings]


def _without_options(message: Message) -> str:
    if not message.options:
        return str(message)
    plain = [str(part) for part in message.values if not (isinstance(part, Message) and part.options)]
    return " ".join([*plain, "A table with only the columns 'time (min)' and 'plasma (kBq/mL)' needs no more."])
