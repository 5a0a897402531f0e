"""Approximate inverses. Each is built from a matrix, and maps a residual to a correction."""
