"""Methods compared on simulated scans: `Study`, the runner, tuning and the measures."""
