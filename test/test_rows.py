import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter.rows import BATCH, Rows


@given(st.integers(0, 9999).map(np.random.default_rng))
def test_rows_read_as_the_joined_tables_would(generator):
    sizes = generator.integers(1, 2 * BATCH, generator.integers(1, 4))
    tables = [generator.normal(size=(size, 5)) for size in sizes]
    plain = np.concatenate(tables)
    picked = generator.integers(len(plain), size=generator.integers(1, 2 * BATCH))
    is_shown = generator.random(len(picked)) < 0.7
    rows, plain = Rows(tables)[picked].only(is_shown), plain[picked]
    plain[~is_shown] = np.nan
    keys = 0, np.s_[-1, 1:3], np.s_[:, 2], np.s_[::3, 1:4], np.s_[:, [4, 0]], np.s_[:0], is_shown
    for own in (rows, pickle.loads(pickle.dumps(rows))):
        assert own.shape == plain.shape
        assert np.array_equal(own.have_values(), is_shown)
        for key in keys:
            assert np.array_equal(np.asarray(own[key]), plain[key], equal_nan=True)


def test_a_stretch_of_one_table_is_not_copied_and_a_pickle_holds_only_its_rows():
    table = np.ones((1000, 100))
    rows = Rows([table[:10], table])[20:30]
    assert np.shares_memory(np.asarray(rows), table)
    assert len(pickle.dumps(rows)) < table.nbytes / 50
