import jax
import numpy as np
import pytest

from ftrjax._jax.compiled import compiled
from ftrjax._jax.fusion import one_kernel, place_of_excess, sparse_sum


@pytest.mark.parametrize("size", [1, 8, 905])
def test_the_place_of_the_excess_is_that_of_the_largest_entry(size):
    random = np.random.default_rng(size)
    terms = random.normal(size=(2, 200, size)) * 10.0 ** random.integers(-14, 9, (200, 1))
    terms[:, :100] = terms[:, :100].round()  # ties, and zeros of both signs
    terms[1, ::3, -1], terms[0, ::7, size // 2] = -np.inf, -np.nan
    expected = np.argmax(np.maximum(terms.max(axis=0), 0), axis=1)
    np.testing.assert_array_equal(jax.jit(jax.vmap(place_of_excess))(list(terms)), expected)


def test_a_sparse_sum_is_the_product_for_any_count_of_weights():
    random = np.random.default_rng(0)
    rows, add_up = random.normal(size=(11, 5)), jax.jit(sparse_sum)
    for count in range(12):
        weights = random.normal(size=11) * (random.permutation(11) < count)
        np.testing.assert_allclose(add_up(weights, rows), weights @ rows, atol=1e-14)


def test_one_kernel_takes_an_operand_that_the_compiler_finds_no_use_for():
    def doubled_rows(table, index):
        return one_kernel(lambda: jax.lax.map(lambda k: 2 * table[k], index))

    found = compiled(doubled_rows, "loops")(np.arange(3.0)[None], np.zeros(5, int))
    np.testing.assert_array_equal(found, [[0, 2, 4]] * 5)
