"""Ranks and their messages. The only package that calls MPI."""
