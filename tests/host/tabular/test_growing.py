import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fieldbit.logs.column_buffer import Growing

PARTS = st.lists(st.sampled_from([np.nan, 1.0]), min_size=1, max_size=4)


@given(st.lists(st.tuples(PARTS, st.floats(0, 1)), min_size=1), st.booleans())
def test_it_holds_its_parts_in_order(parts, rarely_varies):
    growing = Growing(rarely_varies)
    for part, done in parts:
        growing.add(np.array(part), done)
    np.testing.assert_array_equal(growing.values, np.concatenate([part for part, _ in parts]))
