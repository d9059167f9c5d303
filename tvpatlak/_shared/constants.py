"""The version, and what the options share with the numerical code. Nothing heavy loads with them."""

__version__ = "0.6.0"

LUMPED_CONSTANT = 0.65
TISSUE_DENSITY = 1.04  # g/mL
MAX_LOSS = 0.05  # 1/min, of trapped tracer
METHODS = ("patlak", "tv", "gaussian", "median")  # the paper's
