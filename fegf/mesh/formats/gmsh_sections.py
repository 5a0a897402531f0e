"""The sections of a Gmsh file, and the numbers in them whether text or binary."""

import re

import numpy as np

from fegf.core.arrays import Array, Indices
from fegf.errors import InputError
from fegf.mesh.formats.text import decode, parse_numbers, whole

_OPENING = re.compile(rb"\$(\w+)[ \t]*(?:\r*\n|\Z)")


class Sections:
    def __init__(self, data: bytes) -> None:
        self.bodies: dict[str, list[bytes]] = {}
        position = 0
        while opening := _OPENING.search(data, position):
            name = opening[1].decode()
            closing = b"$End" + opening[1]
            end = data.find(closing, opening.end())
            if end < 0:
                raise InputError(f"the file is cut off in its ${name} section. Copy or export it again.")
            self.bodies.setdefault(name, []).append(data[opening.end() : end])
            position = end + len(closing)

        line, _, one = self.bodies["MeshFormat"][0].lstrip().partition(b"\n")
        version, binary, size = decode(line).split()
        self.version = float(version)
        self.binary = binary == "1"
        if not (2 <= self.version < 3 or self.version == 4.1):
            raise InputError(
                f"Gmsh's format {version} is not supported. Save it with Gmsh in format 4.1 or 2.2."
            )
        order = ">" if one.startswith(b"\0") else "<"
        self.types = {"int": f"{order}i4", "size": f"{order}i{size}", "real": f"{order}f8"}

    def __getitem__(self, name: str) -> list[bytes]:
        return self.bodies.get(name, [])

    def numbers(self, body: bytes, kind: type = float) -> "Numbers":
        """`kind` says how text is parsed: `int` is quicker where no real number can occur."""
        return Numbers(body, self.types) if self.binary else Numbers(parse_numbers(body, kind), {})


class Numbers:
    """Hands out the numbers of a section in turn, each an "int", a "size" or a "real"."""

    def __init__(self, source: bytes | Array, types: dict[str, str]) -> None:
        self.source = source
        self.types = types
        self.position = 0

    def _advance(self, length: int) -> int:
        start = self.position
        self.position = self.position + length
        if not start <= self.position <= len(self.source):
            raise ValueError("a section holds less than it announces")
        return start

    def take(self, count: int, kind: str) -> Array:
        if isinstance(self.source, bytes):
            dtype = np.dtype(self.types[kind])
            values = np.frombuffer(self.source, dtype, count, self._advance(count * dtype.itemsize))
        else:
            values = self.source[self._advance(count) : self.position]
        return values.astype(float, copy=False) if kind == "real" else whole(values)

    def integers(self, count: int, kind: str) -> list[int]:
        return [int(value) for value in self.take(count, kind)]

    def counted(self) -> list[int]:
        """A list of "int" that follows its own length."""
        return self.integers(self.integers(1, "size")[0], "int")

    def labelled_rows(self, count: int, width: int) -> tuple[Indices, Array]:
        """Rows of one "int" and `width` reals."""
        if isinstance(self.source, bytes):
            dtype = np.dtype([("label", self.types["int"]), ("values", self.types["real"], (width,))])
            rows = np.frombuffer(self.source, dtype, count, self._advance(count * dtype.itemsize))
            return whole(rows["label"]), rows["values"].astype(float)
        table = self.take(count * (1 + width), "real").reshape(count, 1 + width)
        return whole(table[:, 0]), table[:, 1:]

    def rest(self) -> Indices:
        length = len(self.source) - self.position
        return self.take(length // 4 if isinstance(self.source, bytes) else length, "int")

    def finish(self) -> None:
        left = self.source[self.position :]
        if len(left.strip() if isinstance(left, bytes) else left):
            raise ValueError("a section holds more than it announces")
