"""Files in, typed records out: images, DICOM, BIDS, blood and other tables. Start at `reading.py`."""
