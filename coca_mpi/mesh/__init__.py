"""Grids: FFTs, Green's functions, mass assignment and stencils."""
