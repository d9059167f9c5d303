"""The methods that a comparison knows by name, ours and the published ones. Start at `table.py`."""
