"""Numbers, however they are written."""

from hypothesis import given
from hypothesis import strategies as st

from fieldbit.tabular.parsing.numbers import NumberParser


def comma(value):
    return str(value).replace(".", ",")


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1),
    st.sampled_from([repr, comma]),
)
def test_any_number_is_read_back_exactly(values, write):
    assert NumberParser().parse(list(map(write, values))).values.tolist() == values
