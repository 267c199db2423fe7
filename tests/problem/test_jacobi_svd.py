"""Jacobi's rotations against LAPACK."""

import jax
import numpy as np
import pytest

from jaxlm._problem.jacobi_svd import left_singular

from ..common import assert_allclose


@pytest.mark.parametrize("n", [7, 1, 2, 12])
def test_graded_singular_and_repeated_values(n, dtype):
    rng, eps = np.random.default_rng(n), np.finfo(dtype).eps
    spectra = [np.geomspace(1, eps, n), np.arange(n) % 2, np.ones(n), np.zeros(n)]
    u, v = np.linalg.qr(rng.normal(size=(2, 4, n, n)))[0]
    matrices = (u * np.array(spectra)[:, None] @ v).astype(dtype)
    found = map(np.asarray, jax.vmap(left_singular)(matrices))
    for matrix, values, vectors in zip(matrices, *found, strict=True):
        assert_allclose(np.sort(values)[::-1], np.linalg.svd(matrix)[1], atol=8 * n * eps)
        assert_allclose(vectors @ vectors.T, np.eye(n), atol=8 * n * eps)
        assert_allclose(np.linalg.norm(vectors @ matrix, axis=1), values, atol=8 * n * eps)
