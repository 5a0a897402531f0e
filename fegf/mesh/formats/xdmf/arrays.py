"""XDMF's data items: arrays in the XML or in files beside it, and selections from those."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fegf.core.arrays import Array
from fegf.errors import InputError
from fegf.mesh.formats.text import parse_numbers, whole
from fegf.mesh.formats.xdmf.document import Document

#: Items that are nested deeper than this refer to themselves. Tuned: writers nest three.
DEEPEST_NESTING = 20
#: An argument of a function, perhaps with a factor: `$1` or `0*$0`.
_ARGUMENT = re.compile(r"(?:(-?\d+\.?\d*)\*)?\$(\d+)")


def read_points(document: Document, geometry: Element) -> Array:
    """With three coordinates each."""
    layout = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
    items = document.children(geometry, "DataItem")
    if layout in ("X_Y", "X_Y_Z"):
        points = np.column_stack([read_array(document, item).ravel() for item in items])
    elif layout in ("X", "XY", "XYZ"):
        points = read_array(document, items[0]).reshape(-1, len(layout))
    else:
        raise InputError(f"XDMF's geometry '{layout}' is not supported. Export an unstructured grid.")
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def read_attribute(document: Document, attribute: Element) -> Array:
    items = document.children(attribute, "DataItem")
    if len(items) != 1:
        raise InputError("it is not stored as one array of values. Write it as plain point or cell data.")
    return read_array(document, items[0])


def read_array(document: Document, item: Element, depth: int = 0) -> Array:
    if depth > DEEPEST_NESTING:
        raise InputError("a data item is computed from itself. Make its reference name another one.")
    parts = document.children(item, "DataItem")
    if not parts:
        with _opened(document, item) as stored:
            return np.asarray(stored[()])
    kind = (item.get("ItemType") or item.get("Type", "Uniform")).lower()
    if kind == "hyperslab":
        selection, source = parts
        return _hyperslab(document, read_array(document, selection, depth + 1), source, depth)
    arrays = [read_array(document, part, depth + 1) for part in parts]
    if kind == "coordinates":
        places, values = arrays
        values = _shaped(values, parts[1])
        flat = np.ravel_multi_index(tuple(whole(places).reshape(-1, values.ndim).T), values.shape)
        return values.ravel()[flat]
    if kind == "function":
        return _joined(item.get("Function", ""), arrays)
    if kind == "uniform" and len(arrays) == 1:
        return arrays[0]
    raise InputError(f"XDMF's data items of type '{kind}' are not supported. Export plain arrays.")


def _hyperslab(document: Document, selection: Array, source: Element, depth: int) -> Array:
    """The selection has three rows: the start, the stride and the count along each axis."""
    starts, strides, counts = whole(selection).reshape(3, -1)
    slices = tuple(map(slice, starts, starts + strides * counts, strides))

    def cut(values: Any) -> Array:
        if values.ndim != len(slices):
            values = _shaped(np.asarray(values), source)
        slab = np.asarray(values[slices])
        if starts.min() < 0 or slab.shape != tuple(counts):
            raise ValueError("a hyperslab reaches beyond its array")
        return slab

    if source.find("DataItem") is not None:
        return cut(read_array(document, source, depth + 1))
    # One array may hold all steps, so only the slab is fetched.
    with _opened(document, source) as stored:
        return cut(stored)


def _joined(function: str, arrays: list[Array]) -> Array:
    """`JOIN($0, $1)` makes vectors of components, and `JOIN($0; $1)` puts arrays end to end."""
    text = re.sub(r"(?i)^join\((.*)\)$", r"\1", "".join(function.split()))
    is_end_to_end = ";" in text
    terms = []
    for word in text.split(";" if is_end_to_end else ","):
        argument = _ARGUMENT.fullmatch(word)
        if not argument:
            raise InputError(f"XDMF's function '{function}' is not supported. Export plain arrays.")
        values = arrays[int(argument[2])].ravel()
        terms.append(float(argument[1]) * values if argument[1] else values)
    return np.concatenate(terms) if is_end_to_end else np.column_stack(terms)


def _shaped(values: Array, item: Element) -> Array:
    return values.reshape(_dimensions(item) or values.shape)


def _dimensions(item: Element) -> list[int]:
    return [int(length) for length in item.get("Dimensions", "").split()]


@contextmanager
def _opened(document: Document, item: Element) -> Iterator[Any]:
    """A plain item's values, as something that can be sliced like an array."""
    text = (item.text or "").strip()
    storage = item.get("Format", "XML").upper()
    if storage not in ("HDF", "HDF5", "H5"):
        yield _listed(document, item, text, is_binary=storage == "BINARY")
        return
    import h5py

    name, _, dataset = text.rpartition(":")
    if "|" in text:
        raise InputError(f"the selection in '{text}' is not supported. Write it as a HyperSlab item.")
    try:
        with h5py.File(document.data_file(item, name), "r") as file:
            yield file[dataset]
    except (OSError, KeyError, RuntimeError):
        raise InputError(
            f"'{dataset}' cannot be read from '{name}', which is damaged, cut off or still being "
            "written. Copy or export both files again."
        ) from None


def _listed(document: Document, item: Element, text: str, is_binary: bool) -> Array:
    """Values that the file lists one after the other."""
    number_type = (item.get("NumberType") or item.get("DataType", "Float")).lower()
    if is_binary:
        order = ">" if item.get("Endian", "").lower() == "big" else "<"
        size = 1 if "char" in number_type else item.get("Precision", "4")
        dtype = order + {"f": "f", "u": "u"}.get(number_type[0], "i") + str(size)
        count = math.prod(_dimensions(item)) if _dimensions(item) else -1
        values = np.fromfile(document.data_file(item, text), dtype, count, offset=int(item.get("Seek", 0)))
    else:
        values = parse_numbers(text.encode(), float if number_type == "float" else int)
    if len(values) != math.prod(_dimensions(item) or values.shape):
        raise ValueError("an array does not hold as many numbers as it announces")
    return values
