"""Helpers for compiled loops: numba's options and cache, threads, vector code and bfloat16."""
