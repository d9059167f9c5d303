"""Simulated subjects and their scanners: the paper's slice, a harder slice, a head and a body."""
