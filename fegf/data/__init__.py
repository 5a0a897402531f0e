"""Tables, pictures, voxel arrays and the fields of other meshes, from their files."""

from fegf.data.reading import read_data

__all__ = ["read_data"]
