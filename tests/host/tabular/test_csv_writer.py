"""CSV that is safe to open in a spreadsheet."""

import csv

from hypothesis import given
from hypothesis import strategies as st

from fieldbit.tabular.csv_writer import csv_text, unescape_formula


@given(st.text("=+-@' a,\"1", min_size=1))
def test_a_text_is_never_written_as_a_formula_and_reads_back(text):
    [_, (cell, number)] = csv.reader(csv_text(["id", "x"], [(text, -1.5)]).splitlines())
    assert not cell.lstrip().startswith(tuple("=+-@"))
    assert (unescape_formula(cell), number) == (text, "-1.5")
