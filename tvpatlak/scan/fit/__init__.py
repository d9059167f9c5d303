"""Fit: from a scan and the estimator's settings to maps and regional values."""
