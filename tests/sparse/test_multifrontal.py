"""The nested dissection of random graphs is a valid order of elimination."""

import numpy as np
import pytest
import scipy.sparse

from jaxlm._sparse.dissection import dissect


@pytest.mark.parametrize("seed", range(12))
def test_the_tree_holds_all_the_fill(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 400))
    i = rng.integers(size, size=int(size * rng.uniform(0, 3)))
    j = (i + rng.integers(1, rng.choice([3, 20, 400]), len(i))) % size
    joined = np.zeros((size, size), bool)
    joined[i, j] = True
    joined[0] |= seed % 3 == 0  # a node that all the others share
    joined = (joined | joined.T) & ~np.eye(size, dtype=bool)
    tree = dissect(scipy.sparse.csr_array(joined), rng.integers(1, 7, size))

    waiting = np.ones(size, bool)
    for number in np.argsort(tree.height, kind="stable"):
        own = tree.supernode == number
        waiting &= ~own
        changed = joined[own].any(axis=0) & waiting
        joined |= np.outer(changed, changed)
        assert set(np.flatnonzero(changed)) <= set(tree.boundary[1, tree.boundary[0] == number])
        assert (tree.height[tree.supernode[changed]] > tree.height[number]).all()
    assert not waiting.any()
