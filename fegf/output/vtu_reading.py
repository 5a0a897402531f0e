"""Reads a frame from a .vtu file, or from a .pvtu file and its pieces."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fegf.errors import InputError
from fegf.mesh.formats.text import normalise, xml_as_utf8
from fegf.output.frame import Frame
from fegf.output.pieces import side_by_side
from fegf.output.quadratic_lines import MARK, rejoined

#: DOLFINx writes VTK's cells of arbitrary order. By type and node count, these are the plain types
#: that list the same nodes in the same order.
LAGRANGE_CELLS = {
    **{(68, 2): 3, (69, 3): 5, (70, 4): 9, (71, 4): 10, (72, 8): 12},
    **{(68, 3): 21, (69, 6): 22, (70, 9): 28, (71, 10): 24, (72, 27): 29},
}
#: A file's outermost tags stand within so many bytes of its start and its end. Tuned.
MARGIN = 2000


def read_vtk_frame(path: Path) -> Frame:
    data = _contents(path)
    if b"<PUnstructuredGrid" not in data[:MARGIN]:
        return _read_vtu(path.name, data)
    try:
        pieces = [piece.attrib["Source"] for piece in ElementTree.fromstring(data).iter("Piece")]
    except (ElementTree.ParseError, KeyError):
        pieces = []
    if not pieces or not all(piece.lower().endswith(".vtu") for piece in pieces):
        raise InputError(f"{path.name} lists no .vtu pieces. Write it again.")
    files = [path.parent / piece.replace("\\", "/") for piece in pieces]
    return side_by_side([_read_vtu(file.name, _contents(file)) for file in files])


def _contents(path: Path) -> bytes:
    try:
        data = normalise(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeError:
        data = b""
    if b"<VTKFile" not in data[:MARGIN] or b"</VTKFile>" not in data[-MARGIN:]:
        raise InputError(f"{path.name} is cut off, or is no .vtu file. Write it again in that format.")
    return xml_as_utf8(data)


def _read_vtu(name: str, data: bytes) -> Frame:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    # VTK reports what went wrong to a window, and goes on with what it has.
    window = vtkStringOutputWindow()
    usual = vtkOutputWindow.GetInstance()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(window)
    reader = vtkXMLUnstructuredGridReader()
    reader.ReadFromInputStringOn()
    reader.SetInputString(data)
    reader.Update()
    vtkOutputWindow.SetInstance(usual)
    grid = reader.GetOutput()
    if "ERROR" in str(window.GetOutput()):
        raise InputError(f"{name} is damaged, or holds no unstructured grid. Write it again.")
    if not grid.GetNumberOfPoints():
        return Frame(np.zeros((0, 3)), {})
    arrays = map(grid.GetPointData().GetArray, range(grid.GetPointData().GetNumberOfArrays()))
    fields = {
        str(array.GetName()): vtk_to_numpy(array).astype(float)
        for array in arrays
        if array is not None and not array.IsA("vtkBitArray")
    }
    points = vtk_to_numpy(grid.GetPoints().GetData()).astype(float)
    if not (grid.GetNumberOfCells() and grid.IsHomogeneous() and grid.GetCells().IsHomogeneous() > 0):
        return Frame(points, fields)
    cells = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(grid.GetNumberOfCells(), -1)
    regions = grid.GetCellData().GetArray("region")
    cell_type = LAGRANGE_CELLS.get((grid.GetCellType(0), cells.shape[1]), grid.GetCellType(0))
    frame = Frame(points, fields, cells.copy(), cell_type, 1, regions and vtk_to_numpy(regions).copy())
    return rejoined(frame) if grid.GetFieldData().HasArray(MARK) else frame
