"""The lines with which a quality report opens: whether the map can be used, what was put right, and what to do next."""

from collections.abc import Mapping

from tvpatlak._shared.messages import Message, Spelling, Text, sentences, spelt
from tvpatlak.html import page
from tvpatlak.io.findings import Consequence, Finding, overruling
from tvpatlak.scan.fit.result import FittedScan

NOISY = 0.25  # of the mean Ki: the noise of a voxel beyond which it says little on its own
MOST_STEPS = 2  # that fit on a phone's first screen


def verdict(scan: FittedScan, scores: Mapping[str, float], spelling: Spelling) -> None:
    notes = scan.notes

    def said(text: Text) -> str:
        """Each option is set as code, which a narrow screen does not break."""
        parts = spelt(text, lambda name, value: f"\0{spelling(name, value).strip('`')}\0").split("\0")
        return "".join(f"`{part}`" if index % 2 else _with_its_spaces(part) for index, part in enumerate(parts))

    warnings = sorted(notes.leading_to(Consequence.WARNING), key=_is_harmless)
    steps = [finding.message for finding in [*notes.stops, *notes.overruled]]
    if notes.stops:
        level, answer = "stop", "**There is no map, because its Ki would be wrong.**"
        steps.append(overruling(notes.stops))
    else:
        poor = _why_the_map_is_poor(scan, scores)
        steps += [*poor, *(finding.message for finding in warnings)]
        level, answer = _answer(scan, has_faults=not all(map(_is_harmless, warnings)), is_poor=bool(poor))
    lines = [answer]
    if put_right := notes.leading_to(Consequence.PUT_RIGHT):
        lines.append(f"**Put right.** {' '.join(said(finding.message) for finding in put_right)}")
    shown = steps if notes.stops else steps[:MOST_STEPS]
    lines += [f"**{'Then' if number else 'Next'}.** {said(step)}" for number, step in enumerate(shown)]
    if len(steps) > len(shown):
        lines.append("The section on findings has the other warnings.")
    if not steps:
        lines.append("**Next.** Look at the input and the Patlak plot below. Nothing needs to be changed.")
    page.verdict(level, lines)


def _with_its_spaces(text: str) -> str:
    return " ".join(map(page.literal, text.split(" ")))


def _answer(scan: FittedScan, has_faults: bool, is_poor: bool) -> tuple[str, str]:
    if scan.notes.overruled:
        return (
            "stop",
            "**Do not use this map, unless you know the finding below to be mistaken.** A stop was overruled.",
        )
    if has_faults:
        return "care", "**This map can be used with care.** There is a warning that may bear on Ki."
    if is_poor:
        return "care", "**This map can be used with care.** The scan passed its checks, but the map itself is poor."
    return "sound", "**This map can be used.** The scan passed its checks."


def _why_the_map_is_poor(scan: FittedScan, scores: Mapping[str, float]) -> list[Message]:
    if better := scan.better_by(scores):
        return [sentences(better, "Fit the scan again with it.")]
    if (noise := scan.voxel_noise(scores)) > NOISY:
        advice = "Rely on the means of regions ({labels}), and not on single voxels."
        return [sentences(f"A voxel's Ki is uncertain by about {noise:.0%} of the mean.", Message(advice))]
    return []


def _is_harmless(finding: Finding) -> bool:
    """It leaves the map as it is. Smoothing can spoil that without changing the unsmoothed Ki."""
    return not finding.error and finding.topic not in ("foci", "flattened")
