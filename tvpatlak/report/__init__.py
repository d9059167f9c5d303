"""Run notebooks and render them as one offline page."""

import logging
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
NOTEBOOKS = _PACKAGE / "notebooks" if (_PACKAGE / "notebooks").is_dir() else _PACKAGE.parent / "notebooks"
NO_SETTINGS = Path(__file__).with_name("default.mplstyle")

# Without a home folder to write to, Matplotlib uses a temporary one, and need not say so.
logging.getLogger("matplotlib").setLevel(logging.ERROR)
