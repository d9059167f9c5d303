"""The published methods that compete with ours. `by_name.py` offers them to a comparison."""
