"""Plumbing that knows nothing of PET: errors, options, progress, sets of files, the cache, workers, a user's code."""
