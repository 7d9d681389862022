import pickle
import tempfile

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter.rows import BATCH, Rows
from kbr_filter.shelf import GrowingTable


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


@given(st.integers(0, 9999).map(np.random.default_rng))
def test_a_shelf_reads_as_its_array_would_once_its_folder_has_gone(generator):
    plain, is_shelved = generator.normal(size=(20, 9)), generator.random(9) < 0.4
    is_shelved[:3], is_shelved[-2] = False, True
    with tempfile.TemporaryDirectory() as folder:
        table = GrowingTable(is_shelved, folder)
        for row in plain:
            table.append(row)
        sent = pickle.dumps(table.finished())
        shelf = pickle.loads(sent)
    assert plain[0, -2].tobytes() not in sent
    shelf, plain = shelf[2:][::2][:, 1:], plain[2:][::2][:, 1:]
    rows, columns = generator.integers(9, size=4), generator.integers(8, size=3)
    low, high = np.sort(generator.integers(9, size=2))
    keys = [0, -1, rows, plain[:, 0] > 0, np.ix_(rows, columns), (3, 6), (rows, 6)]
    keys += np.s_[:0], np.s_[:, 6], np.s_[:, columns], np.s_[..., :2], np.s_[1::3, low:high]
    for key in (*keys, np.s_[4, low:high], np.s_[:, ::2]):
        assert np.array_equal(np.asarray(shelf[key]), plain[key])
    assert np.array_equal(list(shelf), plain)
    assert np.array_equal(Rows([shelf, plain])[rows + 5], np.vstack([plain, plain])[rows + 5])
