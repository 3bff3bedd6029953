"""Predicts what a run will cost, and writes the batch script that submits it."""
