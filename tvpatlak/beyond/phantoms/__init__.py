"""Part II's phantoms. `subjects.py` offers the head and the body to a comparison."""
