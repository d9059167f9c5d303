"""A user's function: where it lies, how it is imported, and the worker processes that run it."""
