"""Products, norms and solves for many draws at once, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from dbfe_fem.kernels.dense import solved
from dbfe_fem.kernels.sparse import BatchedLU, largest, multiplier

SEEDS, SIZES, COUNTS = st.integers(0, 9999), st.integers(1, 30), st.sampled_from([1, 2, 7, 8, 9, 17])
examples = settings(max_examples=40, deadline=None, derandomize=True)


def dominant(rng, count, size):
    """Matrices on one pattern that is not symmetric. They need no pivoting."""
    matrices = rng.standard_normal((count, size, size)) * (rng.random((size, size)) < 0.2)
    return matrices + np.eye(size) * (1 + np.abs(matrices).sum(axis=2, keepdims=True))


def lu_solutions(matrices, sides, free, constraint=None):
    rows, columns = np.nonzero(matrices.any(axis=0))
    factors = BatchedLU(rows, columns, free, np.zeros_like(free) if constraint is None else constraint)
    return factors.factorised(matrices[:, rows, columns], len(sides))(sides)


def numpy_solutions(matrices, sides, free):
    solutions = np.zeros_like(sides)
    solutions[:, free] = np.linalg.solve(matrices[:, free][:, :, free], sides[:, free, None])[..., 0]
    return solutions


@examples
@given(SEEDS, SIZES, COUNTS, st.booleans(), st.sampled_from([0, 0.3, 1]))
def test_sparse_factors_solve_for_the_dofs_that_are_not_fixed(seed, size, count, is_shared, fixed):
    rng = np.random.default_rng(seed)
    matrices, free = dominant(rng, 1 if is_shared else count, size), rng.random(size) >= fixed
    system = matrices, rng.standard_normal((count, size)), free
    np.testing.assert_allclose(lu_solutions(*system), numpy_solutions(*system), atol=1e-12, rtol=0)


@examples
@given(SEEDS, st.integers(4, 24), COUNTS)
def test_sparse_factors_solve_a_saddle_point_whose_constraints_have_no_pivots(seed, size, count):
    rng, ties = np.random.default_rng(seed), size // 2
    stiffness = dominant(rng, count, size)
    links = (np.eye(ties, size) + 0.5 * np.eye(ties, size, 1)) * rng.uniform(1, 2, (count, ties, 1))
    matrices = np.block([[stiffness @ stiffness.mT, links.mT], [links, np.zeros((count, ties, ties))]])
    order = rng.permutation(size + ties)
    system = matrices[:, order][:, :, order], rng.standard_normal((count, size + ties)), order != size - 1
    expected = numpy_solutions(*system)
    found = lu_solutions(*system, constraint=order >= size)
    np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max(), rtol=0)


@pytest.mark.parametrize("damage", [0, np.nan])
@pytest.mark.parametrize("bad", [0, 7, 8, 18])
@pytest.mark.parametrize("kind", ["sparse", "dense"])
def test_a_singular_draw_spoils_no_other(kind, bad, damage):
    rng, free = np.random.default_rng(0), np.ones(12, dtype=bool)
    matrices, sides = dominant(rng, 19, 12), rng.standard_normal((19, 12))
    expected = numpy_solutions(matrices, sides, free)
    matrices[bad, 5] = np.where(matrices[bad, 5], damage, 0)
    is_sparse = kind == "sparse"
    found = lu_solutions(matrices, sides, free) if is_sparse else solved(matrices, sides[..., None])[..., 0]
    assert not np.isfinite(found[bad]).all()
    np.testing.assert_allclose(np.delete(found, bad, 0), np.delete(expected, bad, 0), atol=1e-12, rtol=0)


@examples
@given(SEEDS, SIZES, COUNTS, st.booleans(), st.sampled_from("CF"))
def test_products_with_and_without_an_offset(seed, size, count, is_shared, order):
    rng = np.random.default_rng(seed)
    mask = rng.random((size, size)) < 0.2
    matrices = mask * rng.standard_normal((1 if is_shared else count, size, size))
    vectors, offset = (np.array(rng.standard_normal((count, size)), order=order) for _ in range(2))
    pattern, expected = sparse.csr_array(mask), np.matvec(matrices, vectors)
    multiply = multiplier(pattern.indptr, pattern.indices, matrices[:, mask])
    np.testing.assert_allclose(multiply(vectors), expected, atol=1e-13, rtol=0)
    for added in (offset, offset[:1]):
        np.testing.assert_allclose(multiply(vectors, added), expected + added, atol=1e-13, rtol=0)


@examples
@given(SEEDS, SIZES, COUNTS, st.sampled_from([np.nan, np.inf, -np.inf, -1e308]))
def test_a_norm_is_the_largest_size_or_nan_where_an_entry_is_not_finite(seed, size, count, odd):
    rng = np.random.default_rng(seed)
    vectors = np.where(rng.random((count, size)) < 0.5 / size, odd, rng.standard_normal((count, size)))
    expected = np.where(np.isfinite(vectors).all(axis=1), np.abs(vectors).max(axis=1), np.nan)
    np.testing.assert_array_equal(largest(vectors), expected)


@examples
@given(SEEDS, SIZES, st.integers(1, 10), st.sampled_from([(1, 1), (1, 5), (5, 1), (5, 5)]))
def test_dense_solves_find_their_pivots(seed, size, columns, counts):
    rng = np.random.default_rng(seed)
    matrices = dominant(rng, counts[0], size)[:, rng.permutation(size)]
    sides = rng.standard_normal((counts[1], size, columns))
    np.testing.assert_allclose(solved(matrices, sides), np.linalg.solve(matrices, sides), atol=1e-12, rtol=0)
