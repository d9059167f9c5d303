"""The three kinds of phantom, and which parameters each of them has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tvpatlak._shared.errors import InputError
from tvpatlak.simulation.protocol import FRAME_SECONDS, HOUR_OF_FRAMES
from tvpatlak.simulation.regions import REGIONS, TISSUES

BRAIN = (*TISSUES, *REGIONS)


@dataclass(frozen=True)
class Kind:
    """A kind of phantom.

    `own` has the parameters that only some kinds have, and `defaults` those whose default depends on the kind.
    """

    name: str
    own: tuple[str, ...]
    defaults: Mapping[str, Any]
    tissues: tuple[str, ...]


LABELS = Kind(
    "a label phantom",
    ("phantom_table", "phantom_slice", "angles", "em_iterations", "count_scale", "input_noise", "case", "slices")
    + ("reconstruction", "matching_realizations"),
    {"frame_seconds": FRAME_SECONDS, "weights": "paper"},
    BRAIN,
)
HEAD = Kind(
    "the head",
    ("subjects", "voxel", "true_counts", "osem_iterations", "filter_fwhm", "slab"),
    {"frame_seconds": HOUR_OF_FRAMES, "weights": "pooled", "voxel": 2.5},
    ("grey matter", "white matter"),
)
BODY = Kind(
    "the body",
    ("subjects", "voxel", "noise"),
    {"frame_seconds": HOUR_OF_FRAMES, "weights": "pooled", "voxel": 4.0},
    ("grey matter", "white matter", "muscle", "lung", "liver", "heart", "kidney", "tumour"),
)
KINDS = (LABELS, HEAD, BODY)


def kind_of(phantom: object) -> Kind:
    return {"head": HEAD, "body": BODY}.get(str(phantom).lower(), LABELS)


def lacks(kind: Kind, name: str) -> bool:
    return name not in kind.own and any(name in other.own for other in KINDS)


def refuse_foreign(kind: Kind, given: list[str]) -> None:
    for name in given:
        if lacks(kind, name):
            owners = " and ".join(other.name for other in KINDS if name in other.own)
            raise InputError(
                f"{name} belongs to {owners}, and the phantom is {kind.name}. Leave it out. The parameters of "
                f"{kind.name} include {', '.join(kind.own[:6])}."
            )
