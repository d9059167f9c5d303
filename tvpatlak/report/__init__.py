"""Run notebooks and render them as one offline page."""

import logging

# Without a home folder to write to, Matplotlib uses a temporary one, and need not say so.
logging.getLogger("matplotlib").setLevel(logging.ERROR)
