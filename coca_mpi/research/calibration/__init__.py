"""Fits what a model needs beside its weights, with the real solver on validation seeds."""
