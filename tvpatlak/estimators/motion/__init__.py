"""Rigid motion: of the head between frames, and of a guide against the PET. Arrays in, arrays out."""
