"""An adjacency keeps no weights, and says so unless they only mark the neighbours."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fpcore as fp
from fpcore.tables.adjacency import Adjacency

AREAS = pd.Index(list("abcd"))
LINKS = np.array([[0, 1, 1, 1], [1, 0, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]])
SHARES = LINKS / LINKS.sum(axis=1, keepdims=True)
BORDERS = LINKS * np.add.outer([1, 2, 3, 4], [1, 2, 3, 4])


def as_dicts(matrix):
    return pd.DataFrame(matrix, AREAS, AREAS).to_dict("index")


def as_libpysal(matrix):
    rows = dict(zip(AREAS, matrix, strict=True))
    return SimpleNamespace(
        neighbors={area: list(AREAS[row != 0]) for area, row in rows.items()},
        weights={area: list(row[row != 0]) for area, row in rows.items()},
    )


@pytest.fixture(
    params=[
        np.asarray,
        sparse.coo_array,
        sparse.csr_matrix,
        lambda matrix: (matrix, AREAS),
        lambda matrix: pd.DataFrame(matrix, AREAS, AREAS),
        as_dicts,
        as_libpysal,
    ]
)
def links_of(request):
    return lambda matrix: Adjacency.of(request.param(matrix), AREAS, AREAS).matrix.toarray()


def test_marks_and_equal_shares_need_no_warning(links_of):
    for matrix in (LINKS, LINKS > 0, LINKS + 5 * np.eye(4), SHARES, SHARES.round(2)):
        np.testing.assert_array_equal(links_of(matrix), LINKS)


def test_other_weights_are_dropped_with_a_warning(links_of):
    for matrix in (BORDERS, BORDERS / BORDERS.sum(axis=1, keepdims=True), -LINKS):
        with pytest.warns(fp.FpcoreWarning, match="weights other than 0 and 1.*'a', 'b'"):
            np.testing.assert_array_equal(links_of(matrix), LINKS)
