"""Helpers for compiled loops: numba's options, threads, prefetching and bfloat16."""
