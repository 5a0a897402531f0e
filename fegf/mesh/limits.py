"""Refuse a mesh that cannot fit, before any of it is built."""

from fegf.errors import InputError

#: What the mesh, the matrices and the solver's vectors take together.
BYTES_PER_CELL = 1000
#: Nodes and cells are numbered with 32 bits.
MAX_CELLS = 2**31 - 1


def require_room(cell_count: int, what: str, remedy: str) -> None:
    if cell_count < 100_000:
        return
    import psutil

    memory = psutil.virtual_memory().total
    most = min(memory // BYTES_PER_CELL, MAX_CELLS)
    if cell_count > most:
        count = f"{cell_count:,}" if cell_count < 10**15 else "over 10^15"
        raise InputError(
            f"{what} would have {count} cells, too many for this machine's memory: "
            f"its {memory / 1e9:.1f} GB hold about {most:,}. {remedy}"
        )
