"""Haloes, galaxies and surveys, each made from the one before by functions on arrays."""
