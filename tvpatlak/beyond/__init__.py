"""The phantoms, competing methods and figures of Part II, and the example dataset."""
