"""Total-variation Patlak imaging for dynamic FDG-PET (Guo, Renaut, Chen and Reiman, 2009)."""

__version__ = "0.2.0"
__all__ = ["InputError", "denoise", "fit"]

from tvpatlak.errors import InputError
from tvpatlak.scan.fitting import fit
from tvpatlak.tv.solver import denoise
