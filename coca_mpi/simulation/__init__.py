"""Resolves a config and drives its run, to particles and files."""
