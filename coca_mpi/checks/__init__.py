"""Refusals and warnings before any long work. They read a setup, and change nothing."""
