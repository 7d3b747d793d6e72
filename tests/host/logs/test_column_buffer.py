"""A column that is filled chunk by chunk."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fieldbit.logs.column_buffer import ColumnBuffer

PARTS = st.lists(st.sampled_from([np.nan, 1.0]), min_size=1, max_size=4)


@given(st.lists(st.tuples(PARTS, st.floats(0, 1)), min_size=1), st.booleans())
def test_it_holds_its_parts_in_order(parts, usually_constant):
    buffer = ColumnBuffer(usually_constant)
    for part, progress in parts:
        buffer.append(np.array(part), progress)
    np.testing.assert_array_equal(buffer.values, np.concatenate([part for part, _ in parts]))
