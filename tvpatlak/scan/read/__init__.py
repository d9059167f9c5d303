"""Read: from paths, and the options that say what files mean, to frames, their acquisition, blood and masks."""
