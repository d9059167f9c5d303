"""What only the notebooks of earlier releases use. People copy those, so it stays. `names.py` leads here."""
