"""What may be wrong with a scan, and the one rule that decides what follows from it."""

import math
from dataclasses import dataclass
from enum import StrEnum

from tvpatlak._shared.messages import Message, Text, sentences

LARGEST_ERROR = 0.05  # of Ki, with which a map is still given
UNKNOWN, HARMLESS = math.inf, 0.0  # in place of an error

# The name of every finding, under the part of the quality report that shows its evidence. docs/checks.md explains each.
NAMES_BY_TOPIC = {
    "decay": "image-decay blood-decay decay-factors nuclide attenuation",
    "input": """injection-time late-scan early-bolus sessions frame-times slice-times delay blood-times stray-sample
        recordings parent-fraction whole-blood venous input-gap missed-peak population table-text table-column
        counts-per-frame pool-core narrow-pool pool-spill-in pool-labels pool-samples pool-voxels late-sample""",
    "curve": "tracer scale-factor clipped wrapped lost-scale frame-order step scatter impossible-ki negative-ki loss",
    "dropout": "dropout empty-slice",
    "mask": """qform-sform space overlap misaligned interpolated-labels invalid-voxels masked-image background
        cut-regions""",
    "motion": "head-motion unknown-motion",
    "foci": "dimmed-focus",
    "flattened": "flattened",
    "fit": "units label-names single-row strength post-filter own-method no-cmrglc unused-option",
}
TOPICS = {name: topic for topic, names in NAMES_BY_TOPIC.items() for name in names.split()}


class Consequence(StrEnum):
    PUT_RIGHT = "put right"
    STOP = "stop"
    WARNING = "warning"


@dataclass(frozen=True)
class Finding:
    """What was seen, what it does to Ki, and what settles it.

    Attributes:
        error: the share by which unsmoothed Ki would be off, or `UNKNOWN`.
        is_sure: the evidence is well beyond the noise; or the files contradict themselves, or leave the choice open.
        is_settled: the files or the scan show the right reading beyond doubt, and `effect` says that it was taken.
        minutes: times to mark in the plot of its topic.
    """

    name: str
    seen: Text
    effect: Text
    remedy: Text
    error: float
    is_sure: bool = True
    is_settled: bool = False
    minutes: tuple[float, ...] = ()

    def __str__(self) -> str:
        return str(self.message)

    @property
    def message(self) -> Message:
        return sentences(self.seen, self.effect, self.remedy)

    @property
    def options(self) -> dict[str, object]:
        """Those that the remedy names, each with the value that it advises, or None."""
        return sentences(self.remedy).options

    @property
    def topic(self) -> str:
        return TOPICS[self.name]

    @property
    def consequence(self) -> Consequence:
        if self.is_settled:
            return Consequence.PUT_RIGHT
        is_small = abs(self.error) <= LARGEST_ERROR  # which NaN is not
        return Consequence.STOP if self.is_sure and not is_small else Consequence.WARNING


def overruling(stops: list[Finding]) -> Message:
    names = ",".join(dict.fromkeys(finding.name for finding in stops))
    return Message("If you know that the scan is sound, give {accept} to fit it as it is.", accept=names)


def ki_effect(ratio: float) -> str:
    """Words for a Ki that is `ratio` times what it should be."""
    if not 0 < ratio < 100:
        return "meaningless"
    if ratio > 2:
        return f"{ratio:.2g} times too high"
    if abs(ratio - 1) < 0.01:
        return "off by under 1%"
    return f"{abs(ratio - 1):.0%} too {'high' if ratio > 1 else 'low'}"
