"""When the frames of a dynamic scan were taken."""

from dataclasses import dataclass

import numpy as np

F18_HALF_LIFE = 109.77  # minutes
ROUNDING = 1.001 / 60  # sidecars often round times to whole seconds


@dataclass(frozen=True)
class Frames:
    """Starts in minutes since injection and durations in minutes, with the tracer's half-life."""

    start: np.ndarray
    duration: np.ndarray
    half_life: float = F18_HALF_LIFE

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, which: slice | np.ndarray | tuple) -> "Frames":
        return Frames(self.start[which], self.duration[which], self.half_life)

    @property
    def end(self) -> np.ndarray:
        return self.start + self.duration

    @property
    def middle(self) -> np.ndarray:
        return self.start + self.duration / 2

    @property
    def exposure(self) -> np.ndarray:
        """Δt·exp(−λt): the counts behind one unit of decay-corrected activity, up to a constant."""
        return self.duration * 0.5 ** (self.middle / self.half_life)

    @property
    def decay_within(self) -> np.ndarray:
        """The factors that correct each frame's mean to the frame's own start."""
        decays = np.log(2) * self.duration / self.half_life
        return decays / -np.expm1(-decays)

    def until(self, t_end: float | None) -> "Frames":
        """Those that end by this minute; all, if it is None."""
        return self if t_end is None else self[: int(np.searchsorted(self.end, t_end + ROUNDING))]

    def after(self, t_star: float) -> slice:
        """The frames that start at or after t*."""
        return slice(int(np.searchsorted(self.start, t_star - ROUNDING)), len(self))
