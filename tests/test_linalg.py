"""The kernels' matrix algebra against NumPy's, at sizes either side of every tile and method."""

import numpy as np
import pytest

from distenkbf._kernels.linalg import add_gram, cholesky, multiply_stacks, solve_triangle
from distenkbf._kernels.tiles import mirror


def framed(generator, rows, columns):
    """A stack inside a frame of NaN, which shows any reading or writing beyond it."""
    whole = np.full((2, rows + 2, columns + 20), np.nan)
    whole[:, 1:-1, 3:-17] = generator.normal(size=(2, rows, columns))
    return whole[:, 1:-1, 3:-17]


def assert_is(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * abs(expected).max())
    assert np.isfinite(found.base).sum() == found.size


@pytest.mark.parametrize("size", [1, 5, 12, 13, 16, 23, 97, 102, 401])
@pytest.mark.parametrize("columns", [1, 8, 19])
def test_products_factors_and_solves(size, columns):
    generator = np.random.default_rng(size)
    square, right, out = (framed(generator, size, n) for n in (size, columns, columns))
    expected = out - 2 * square @ right
    multiply_stacks(square, right, -2.0, 1.0, out)
    assert_is(out, expected)

    gram, wide = framed(generator, size, size), framed(generator, 2 * size, size).swapaxes(1, 2)
    gram[...] = np.nan
    add_gram(wide, 3.0, 0.0, gram)
    add_gram(wide, -2.0, 1.0, gram)
    cholesky(gram)
    lower = np.linalg.cholesky(wide @ wide.swapaxes(1, 2))
    gram[...] = np.tril(gram)
    assert_is(gram, lower)
    for is_transposed in False, True:
        expected = np.linalg.solve(lower.swapaxes(1, 2) if is_transposed else lower, right)
        solve_triangle(gram, is_transposed, right)
        assert_is(right, expected)


@pytest.mark.parametrize("size", [3, 20, 401])
def test_a_matrix_that_is_not_positive_leaves_a_pivot_that_says_so(size):
    stack = np.diag(np.where(np.arange(size) == size - 2, -1.0, 1))[None]
    cholesky(stack)
    assert not stack[0].diagonal().min() > 0


def test_blocks_are_mirrored_and_swapped():
    old = np.random.default_rng(0).normal(size=(30, 30))
    new, expected = old.copy(), old.copy()
    mirror(new, 9, 23, 0, 9, False)
    mirror(new, 9, 23, 9, 23, True)
    mirror(new, 9, 23, 23, 30, False)
    expected[:, 9:23] = old[9:23].T
    np.testing.assert_array_equal(new, expected)
