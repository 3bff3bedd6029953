"""Accelerations, from a mesh and from close pairs."""
