"""The heads or the bodies that a study's parameters describe."""

from typing import Any

from tvpatlak._shared.errors import InputError
from tvpatlak.experiment import kinds
from tvpatlak.experiment.setup import Setup
from tvpatlak.frames import ROUNDING
from tvpatlak.kinetics import Rates
from tvpatlak.simulation.subjects import Subject
from tvpatlak.simulation.volume_protocol import FRAMES, Protocol
from tvpatlak.simulation.volumes import LESIONS_SLAB, ImagedBody, ScannedHead

BODY_STREAM, HEAD_STREAM = 8, 9  # keep the subjects' random numbers apart from each other, and from any noise


def subjects_of(study: Setup) -> list[Subject]:
    plasma = study.protocol.plasma
    if plasma.time[-1] < FRAMES.end[-1] - ROUNDING:
        raise InputError(
            f"plasma ends at {plasma.time[-1]:.4g} min, but the truth of {study.kind.name} is its Ki after 60 min. Add "
            "a later sample."
        )
    samples = () if study.plasma == "paper" else (tuple(plasma.time), tuple(plasma.activity))
    rates = tuple((name, Rates(*values)) for name, values in sorted(study.rates.items()))
    shared: dict[str, Any] = {name: getattr(study, name) for name in ("voxel", "t_star", "t_end", "weights")}
    shared |= {"protocol": Protocol(study.frame_seconds, samples, rates), "draws": tuple(range(study.realizations))}

    def seeds(stream: int) -> list[int]:
        return [int(one.generate_state(1)[0]) for one in study.seeds(stream, count=study.subjects)]

    if study.kind is kinds.BODY:
        return [ImagedBody(seed, **shared, noise=study.noise) for seed in seeds(BODY_STREAM)]
    if 0 < study.slab < 2 * study.voxel:
        raise InputError(
            f"slab is {study.slab:g} mm, less than two slices. Give a thicker one, or 0 for the whole head."
        )
    slab = study.slab and max(study.slab, LESIONS_SLAB)
    shared |= {name: getattr(study, name) for name in ("true_counts", "osem_iterations", "filter_fwhm")}
    shared |= {"slab": slab, "trim": int((slab - study.slab) / 2 / study.voxel)}
    return [ScannedHead(seed, **shared) for seed in seeds(HEAD_STREAM)]
