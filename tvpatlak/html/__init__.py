"""A page from blocks of text, tables and figures; and the one look of all figures."""

import logging
from pathlib import Path

NO_SETTINGS = Path(__file__).with_name("default.mplstyle")

# Without a home folder to write to, Matplotlib uses a temporary one, and need not say so.
logging.getLogger("matplotlib").setLevel(logging.ERROR)
