"""Arrays in, Ki out: the scan that a method is given, the joint estimate, and what competes with it or adds to it."""
