"""Prepare: from what was read to one frozen scan, with its frames aligned, its input function and its t*."""
