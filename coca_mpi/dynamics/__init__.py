"""Integrators as tables of coefficients, and the step that applies them."""
