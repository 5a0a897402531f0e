"""Algebraic multigrid, whose cost does not grow with the stiffness of the matrix."""

from fegf.linalg.preconditioners.multigrid.cycle import Multigrid
from fegf.linalg.preconditioners.multigrid.hierarchy import Hierarchy

__all__ = ["Hierarchy", "Multigrid"]
