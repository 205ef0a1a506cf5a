import numpy as np
import pandas as pd
import pytest

from sparsense.datasets import InputError
from sparsense.datasets.formats.tables import parse_table, write_table

CLEAN = "x,y\n0.5,-1.25\n1234.5,0\n-0.125,3\n"
EXPECTED = [[0.5, -1.25], [1234.5, 0], [-0.125, 3]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-be"),
    "latin-1 title": ("Gemessen in K\u00f6ln, 2024\n\n" + CLEAN).encode("latin-1"),
    "padded title": ("Title,\n,\n" + CLEAN + ",\n").encode(),
    "windows": CLEAN.replace("\n", "\r\n\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "semicolons": EUROPEAN.encode(),
    "grouped": EUROPEAN.replace("1234", "1.234").encode(),
    "spaces with decimal commas": EUROPEAN.replace(";", "   ").encode(),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"').encode(),
    "declared": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "savetxt": ("# " + CLEAN.replace(",", " ")).encode(),
    "unicode minus": CLEAN.replace("-", "\u2212").encode(),
    "units row": CLEAN.replace("x,y\n", "X , Y\nm,m\n").encode(),
}


@pytest.mark.parametrize("raw", SAVED.values(), ids=SAVED)
def test_a_table_as_people_save_it(raw):
    table = parse_table(raw)
    assert table.numbers().tolist() == EXPECTED and table.find("y") == 1


def test_without_a_header():
    assert parse_table(CLEAN[4:].encode()).numbers().tolist() == EXPECTED
    assert parse_table(b"-0,5\n1\n0,25\n").numbers().tolist() == [[-0.5], [1], [0.25]]
    assert parse_table(b"1,5\n2,7\n").numbers().tolist() == [[1, 5], [2, 7]]


def test_missing_values_only_where_allowed():
    table = parse_table(b"a,b\n1,NA\n\n2,\n3,4\n")
    np.testing.assert_array_equal(table.numbers(allow_missing=True), [[1, np.nan], [2, np.nan], [3, 4]])
    with pytest.raises(InputError, match="line 2, column 2 holds 'NA'"):
        table.numbers()


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"x,y\n1,oops\n2,3\n4,5\n", "line 2, column 2 holds 'oops'"),
        (b'x,y\n"1,234",1\n"2,500",2\n', "decimal or thousands"),
        (b"x,y\n#DIV/0!,1\n2,3\n4,5\n", "line 2, column 1"),
        (b"about 1,0.5,0.25\n2,3,4\n4,5,6\n", "line 1, column 1"),
        (b"x,y\n", "no rows"),
        (bytes(range(256)), "binary"),
    ],
)
def test_what_cannot_be_read_is_named(raw, message):
    with pytest.raises(InputError, match=message):
        parse_table(raw).numbers()


def test_text_never_becomes_a_formula(tmp_path):
    write_table(pd.DataFrame({"name": ["=1+1", "plain"], "value": [-1.5, 2]}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines() == ["name,value", "'=1+1,-1.5", "plain,2"]
