"""Continuous Galerkin in time, of order 2, 4 or 6."""

from fegf.schemes.galerkin.scheme import Galerkin

__all__ = ["Galerkin"]
