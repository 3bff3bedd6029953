"""Derivatives of a run by its initial field and its cosmology."""
