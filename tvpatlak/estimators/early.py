"""How the frames before t* are summed into a few images, for the methods that learn from them."""

import numpy as np

from tvpatlak.frames import Frames

BOLUS = 2.0  # minutes, in which frames show vessels more than tissue
GROUP_RATIO, MOST_GROUPS = 2.3, 4


def early_groups(frames: Frames) -> np.ndarray:
    """A group for each frame: the bolus, and then spans that each last a few times longer than the one before."""
    end = max(frames.end.max(initial=0), BOLUS)
    count = min(round(np.log(end / BOLUS) / np.log(GROUP_RATIO)), MOST_GROUPS - 1)
    edges = np.geomspace(BOLUS, end, count + 1)[:-1]
    return np.unique(np.searchsorted(edges, frames.middle), return_inverse=True)[1]
