"""Meshes that other people made.

They are not part of the project, so FEGF_PUBLIC_MESHES names their folder.
"""

import csv
import re

import pytest
from support import PUBLIC_MESHES

from fegf import InputError
from fegf.mesh import describe, read_mesh

FOLDER = PUBLIC_MESHES
TABLE = FOLDER / "expected.tsv"
ROWS = list(csv.DictReader(TABLE.read_text().splitlines(), delimiter="\t")) if TABLE.exists() else []


@pytest.mark.filterwarnings("ignore:.*(were split|axisymmetric|may bound volumes):fegf.Notice")
@pytest.mark.parametrize("row", ROWS, ids=[row["file"] for row in ROWS])
def test_public_mesh(row, capfd):
    try:
        mesh = read_mesh(FOLDER / row["file"])
    except InputError as error:
        cause = str(error).removeprefix(str(FOLDER / row["file"]))
        if not row["may_refuse_naming"] or not re.search(row["may_refuse_naming"], cause):
            raise
    else:
        assert describe(mesh)["measure"] == pytest.approx(float(row["measure"]), rel=float(row["tolerance"]))
        for name in filter(None, row["boundaries"].split(",")):
            assert len(mesh.boundary(name)[0])
    assert capfd.readouterr() == ("", "")
