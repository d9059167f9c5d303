"""The methods that Part II compares. `by_name.py` and `by_fit.py` offer them to a comparison."""
