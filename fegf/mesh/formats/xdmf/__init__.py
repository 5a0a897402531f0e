"""XDMF files. meshio takes a single grid only, but solvers write tags and time steps as further grids."""

from fegf.mesh.formats.xdmf.meshes import read

__all__ = ["read"]
