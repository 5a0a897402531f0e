"""Pictures and arrays, stretched over a mesh's bounding box."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fegf.core.arrays import Array
from fegf.errors import InputError, notify
from fegf.fem.space import Space
from fegf.fem.spatial_data import SpatialData

#: Tuned: 8,000² or 400³, which take half a gigabyte.
MAX_VOXELS = 64_000_000
#: A point this near to the face between two voxels, as a share of their size, takes their mean. Tuned.
ON_A_FACE = 1e-6
#: A picture that is stretched by more than this factor may be meant for another box. Tuned.
MAX_STRETCH = 1.5
#: The value of white, by Pillow's mode.
WHITE = {"I;16": 65535, "I;16B": 65535, "I;16L": 65535, "I": 65535, "F": 1}


def _require_room(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"it has {' × '.join(map(str, shape))} values. Shrink it to {MAX_VOXELS:,} at most.")


def read_picture(path: Path) -> Array:
    """Its brightness from 0 to 1, as [x, y] with y upward. What is transparent counts as white."""
    from PIL import Image, ImageOps, UnidentifiedImageError

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as file:
            _require_room(file.size)
            image = ImageOps.exif_transpose(file)
            if image.has_transparency_data and image.mode not in WHITE:
                image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
            brightness = np.asarray(image if image.mode in WHITE else image.convert("L")) / WHITE.get(
                image.mode, 255
            )
    except Image.DecompressionBombError:
        raise InputError(f"it has too many pixels. Shrink it to {MAX_VOXELS:,} at most.") from None
    except (UnidentifiedImageError, SyntaxError):
        raise InputError("it is damaged, or no picture. Save it again, as .png.") from None
    return _finite(brightness[::-1].T)


def read_array(path: Path) -> Array:
    try:
        # Mapping it reads only the header, so its size is known in time.
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        is_real = mapped.dtype.kind in "biuf" and 1 <= mapped.ndim <= 3 and mapped.size
    except (ValueError, EOFError, AttributeError, OverflowError):
        is_real = False
    if not is_real:
        raise InputError("it is no array of real numbers with 1 to 3 axes. Write it with numpy.save.")
    _require_room(mapped.shape)
    return _finite(np.array(mapped, dtype=float))


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise InputError(
            f"its entry {np.argwhere(~np.isfinite(values))[0].tolist()} is not finite. Replace it."
        )
    return values


class Voxels(SpatialData):
    """`values[i, j, k]` fills the block that is i-th along x, j-th along y and k-th along z."""

    def __init__(self, values: Array, smooth: bool) -> None:
        self.values = values
        self.smooth = smooth

    def on(self, space: Space, what: str) -> Callable[[Array], Array]:
        from scipy.ndimage import map_coordinates

        counts = np.array(self.values.shape)
        if len(counts) > space.mesh.dimension:
            raise InputError(
                f"{what} has {len(counts)} axes, and the mesh has {space.mesh.dimension}. Give it as many."
            )
        low, high = space.bounds[:, : len(counts)]
        sizes = (high - low) / counts
        if not sizes.all():
            raise InputError(f"{what} cannot be stretched over a mesh that is flat along one of its axes.")
        if counts.min() > 1 and sizes.max() > MAX_STRETCH * sizes.min():
            notify(
                f"{what} has {' × '.join(map(str, counts))} values, and is stretched over a box of "
                f"{' × '.join(f'{side:g}' for side in high - low)}. Its first axis is x. Crop it, or change "
                "the box."
            )

        def at(positions: Array) -> Array:
            places = (positions[: len(counts)] - low[:, None]) / sizes[:, None] - 0.5
            if not self.smooth:
                whole = np.floor(places)
                beyond_face = places - whole - 0.5
                places = whole + np.where(np.abs(beyond_face) < ON_A_FACE, 0.5, beyond_face > 0)
            return np.asarray(map_coordinates(self.values, places, order=1, mode="nearest"))

        return at
