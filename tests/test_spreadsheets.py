"""A table reads alike however it was saved, or is refused with the cause."""

import numpy as np
import pytest

import fegf

POINTS = [[280, 1.5], [340.25, -1.25], [1400, 3000.5]]
CLEAN = "280,1.5\n340.25,-1.25\n1400,3000.5\n"


@pytest.fixture
def read(tmp_path):
    def points(content, **options):
        (tmp_path / "k.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return fegf.read_data(tmp_path / "k.csv", **options).points.tolist()

    return points


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"T in °C,λ\n{CLEAN}".encode(encoding, "replace")
            for encoding in ("utf-8-sig", "utf-16", "cp1252")
        ),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r"),
        "sep=;\r\nStahl, Probe 3;\r\n;\r\nT;k\r\n280;1,5\r\n;\r\n340,25;−1,25\r\n1.400;3.000,5\r\n;\r\n",
        "280;1,5\n340,25;-1,25\n1\u202f400;3\xa0000,5",
        '"280","1,5"\n"340,25","-1,25"\n"1400","3000,5"',
        '280,1.5\n340.25,-1.25\n"1,400","3,000.5"',
        "Sample\t12\nT\tk\n280\t1,5\n340,25\t-1,25\n1400\t3000,5",
        "# T k\n  2.8D+02   1.5\n# 1 2\n  340.25   -1.25\n  1.4e3   3000.5\n",
        ",T,k,\n,280, 1.5,\n,340.25, -1.25,\n,1400, 3000.5,\n",
        f"2024 data; steel\nT,k\n{CLEAN}",
        "1400,3000.5\n340.25,-1.25\n280,1.5",
    ],
)
def test_variants_read_like_the_clean_table(read, content):
    assert read(content) == POINTS


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ('note,k,T\n"a, b",1.5,280\n,-1.25,340.25\nhot,3000.5,1400', ["t", "k"]),
        ("probe;T;k\n;K;W/mK\nA;280;1,5\nB;340,25;-1,25\nC;1400;3000,5", ["T", 3]),
        ("# n T k\n1 280 1.5\n2 340.25 -1.25\n3 1400 3000.5", ["T", "k"]),
    ],
)
def test_columns_are_picked_by_title_or_number(read, content, columns):
    assert read(content, columns=columns) == POINTS


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        *(
            (f"T,k\n{cell},1\n{CLEAN}", None, "line 2 .* in column 1")
            for cell in ("", "NaN", "#N/A", "#DIV/0!", "###", "ca. 200", "2O0")
        ),
        (f"200,\n{CLEAN}", None, "line 1 is empty in column 2"),
        (f"{CLEAN}Total,3000.75", None, "line 4 has 'Total'"),
        ("0\t0\n10\t1.200", None, "unclear whether '1.200'"),
        ("1.000;2.500\n2.000;3.500", None, "unclear whether '1.000'"),
        ("0;0,5\n1;2.5", None, "different decimal marks"),
        ("280,1,5\n340,2,5", None, "semicolons"),
        ("T,k\n280,1,5\n340,2", ["T", "k"], "line 2 has more columns"),
        ("T (K) k c\n280 1 5\n340 2 6", ["T", "k"], "no line with a title for each column"),
        ("T,k,k\n1,2,3\n2,3,4", ["T", "k"], "2 columns have the title 'k'"),
        (CLEAN, [0, 1], "numbered from 1"),
        (CLEAN, [1.5, 2], "must name two"),
        ("1,1\n3,1\n2,1\n4,1", None, "2 follows 3"),
        ("T,k\n", None, "no row with two numbers"),
        (b"PK\3\4\0\0\0", None, "no text file"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(read, content, columns, message):
    with pytest.raises(fegf.InputError, match=message):
        read(content, columns=columns)


def test_the_limits_of_size(read, tmp_path):
    rows = [f"{number},1\n" for number in range(100_001)]
    assert np.shape(read("".join(rows[1:]))) == (100_000, 2)
    with pytest.raises(fegf.InputError, match="100,000"):
        read("".join(rows))
    with (tmp_path / "k.csv").open("wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(fegf.InputError, match="50 MB"):
        fegf.read_data(tmp_path / "k.csv")
