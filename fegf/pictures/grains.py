"""Order parameters of which each marks a grain: how they are recognised, and their colours."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from fegf.core.arrays import Array

#: Inside a grain its order parameter lies between these, and every other is below the third. Tuned.
LEAST_INSIDE = 0.75
MOST_INSIDE = 1.25
MOST_OF_OTHERS = 0.25
#: At least this share of the nodes that are ordered at all lie inside a grain. Tuned: a vector that turns
#: evenly has a third of them there, and a thick boundary still leaves more.
LEAST_SHARE_INSIDE = 0.5
#: No two are both above this. Tuned: grains cross near 0.5, and the components of a unit vector at 0.71.
MOST_OVERLAP = 0.65
#: A node is ordered if some order parameter is above this. Derived: halfway between the wells.
ORDERED = 0.5
#: Matplotlib's sets of distinct colours, by their lengths. More grains get hues from a continuous map.
PALETTES = {10: "tab10", 20: "tab20"}


def are_grains(values: Array) -> bool:
    """Whether in this frame, as [node, component], several components are each alone near ±1 somewhere."""
    sizes = np.abs(values)
    second, largest = np.sort(sizes, axis=1)[:, -2:].T
    is_inside = (largest > LEAST_INSIDE) & (second < MOST_OF_OTHERS)
    if largest.max() > MOST_INSIDE or second.max() > MOST_OVERLAP:
        return False
    if len(np.unique(sizes[is_inside].argmax(axis=1))) < 2:
        return False
    return bool(is_inside.sum() > LEAST_SHARE_INSIDE * (largest > ORDERED).sum())


def grain_scale(count: int) -> ScalarMappable:
    """A colour for each order parameter."""
    palette = next((name for length, name in PALETTES.items() if count <= length), None)
    colours = colormaps[palette](np.arange(count)) if palette else colormaps["hsv"](np.arange(count) / count)
    return ScalarMappable(Normalize(-0.5, count - 0.5), ListedColormap(colours))


def grain_colours(values: Array) -> Array:
    """As red, green and blue: the colour of the largest order parameter, the darker the smaller that is."""
    sizes = np.abs(values)
    colours = np.asarray(grain_scale(values.shape[-1]).cmap(sizes.argmax(axis=-1)))[..., :3]
    return colours * np.minimum(sizes.max(axis=-1, keepdims=True), 1) ** 2
