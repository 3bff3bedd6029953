"""The two modes of running a box: whole, on all ranks together, or as sCOLA's tiles."""
