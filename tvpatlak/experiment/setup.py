"""All that an experiment may set, beyond the parameters of the report's chapters: its protocol, phantom and scanner."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from tvpatlak._shared.errors import InputError
from tvpatlak._shared.lazy import cached_property
from tvpatlak._shared.options import Range
from tvpatlak.experiment import kinds
from tvpatlak.experiment.parameters import Parameters, parameter
from tvpatlak.simulation import own_protocol, scanner
from tvpatlak.simulation.protocol import LONGEST_SCAN, Protocol


@dataclass(frozen=True, repr=False)
class Setup(Parameters):
    """Checked on creation. A parameter that the phantom does not have must stay at its default."""

    stream: int = parameter(0, "another number gives other noise from the same seed", Range(0, 2**31, whole=True))
    slices: int = parameter(1, "more than one make the study 3D, around the working slice", Range(1, 1000, whole=True))
    reconstruction: scanner.Reconstruction | None = parameter(None, "replaces MLEM")
    frame_seconds: Any = parameter(
        None, "duration of each frame from the injection on, in s; None for the phantom's own"
    )
    plasma: Any = parameter("paper", "the input: paper, the path of a blood table, or (minutes, kBq/mL)")
    rates: Any = parameter((), "K1 in mL/min/g and k2, k3, k4 in 1/min, by tissue or region, in place of the paper's")
    t_end: float | None = parameter(None, "frames that end after this minute are left out", Range(0, LONGEST_SCAN))
    weights: Any = parameter(None, "of scan.patlak: paper or pooled; None for the phantom's own", ("paper", "pooled"))
    subjects: int = parameter(1, "heads or bodies, each of which gets all the realizations", Range(1, 200, whole=True))
    voxel: Any = parameter(None, "of a head or a body, in mm; None for 2.5 or 4", Range(1.5, 6))
    true_counts: float = parameter(3e7, "a whole head's true counts from 55 to 60 min", Range(1e4, 1e11))
    osem_iterations: int = parameter(4, "of 12 subsets, for the head", Range(1, 200, whole=True))
    filter_fwhm: float = parameter(0.0, "of a Gaussian post-filter on the head's frames, in mm", Range(0, 30))
    slab: float = parameter(40.0, "how many mm of the head are scanned; 0 for all of it", Range(0, 140))
    noise: float = parameter(0.15, "of a voxel of the body's liver in the last frame, as a share", Range(1e-4, 5))

    def __post_init__(self) -> None:
        super().__post_init__()
        kind, settle = self.kind, partial(object.__setattr__, self)
        foreign = [item for item in fields(self) if kinds.lacks(kind, item.name)]
        kinds.refuse_foreign(kind, [item.name for item in foreign if getattr(self, item.name) != item.default])
        for name, default in kind.defaults.items():
            if getattr(self, name) is None:
                settle(name, default)
        if not (self.reconstruction is None or callable(self.reconstruction)):
            raise InputError(f"reconstruction is {self.reconstruction!r}. Give a simulation.scanner.Reconstruction.")
        if kind is not kinds.LABELS:
            settle("phantom", self.phantom.lower())
            if self.alpha in ("matched", "shared"):
                raise InputError(f"alpha '{self.alpha}' belongs to a label phantom. Give auto or a number.")
        settle("frame_seconds", own_protocol.checked_frames(self.frame_seconds))
        settle("plasma", own_protocol.checked_plasma(self.plasma))
        settle("rates", own_protocol.checked_rates(self.rates, kind.tissues))
        self._check_fitted(f"alpha '{self.alpha}'" if self.alpha in ("auto", "shared") else "")

    @property
    def kind(self) -> kinds.Kind:
        return kinds.kind_of(self.phantom)

    @cached_property
    def protocol(self) -> Protocol:
        rates = self.rates if self.kind is kinds.LABELS else {}
        return own_protocol.protocol_of(self.frame_seconds, self.plasma, rates)

    def seeds(self, *purpose: int, count: int = 0) -> list[np.random.SeedSequence]:
        """One for each realization, or `count` of them."""
        keys = [(self.stream, *purpose, number) for number in range(count or self.realizations)]
        return [np.random.SeedSequence(self.seed, spawn_key=key) for key in keys]

    def _check_fitted(self, needs_three: str) -> None:
        own_protocol.check_fitted(self.protocol, self.t_star, needs_three, self.t_end)
