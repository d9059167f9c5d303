"""Tables, from bytes to columns with headings that are understood."""
