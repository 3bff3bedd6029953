"""Comparisons with N-body and with the paper, on test seeds."""
