"""Trains models. `loop.train` runs an `Objective`, and the recipe chooses which."""
