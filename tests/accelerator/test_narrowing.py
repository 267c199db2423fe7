"""The order of work in a batch on an accelerator, on a loop that only counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxlm._transforms.lanes import Batch, Loop
from jaxlm._transforms.lockstep import narrowing, resting_when_finished, run_in_lockstep

# It adds up the numbers to n, and scales the sum.
SUMS = resting_when_finished(
    Loop(
        start=lambda _: (0, 0),
        step=lambda _, state: (state[0] + 1, state[1] + state[0] + 1),
        running=lambda inputs, state: state[0] < inputs[0],
        result=lambda inputs, state: inputs[1] * state[1],
    )
)


def batch_of(counts):
    return Batch(counts.shape, [(True, False)], (jnp.asarray(counts), jnp.asarray(2)))


@pytest.mark.parametrize("widths", [[101], [101, 7, 1], [34, 3]])
def test_every_problem_gets_its_own_result(widths):
    counts = np.random.default_rng(0).geometric(0.1, 101) - 1
    assert_array_equal(run_in_lockstep(SUMS, batch_of(counts), widths), counts * (counts + 1))


def test_nested_batches():
    counts, factors = np.arange(9), np.arange(1, 6)
    batch = Batch((9, 5), [(True, False), (False, True)], jax.device_put((counts, factors)))
    found = run_in_lockstep(SUMS, batch, [45, 4])
    assert_array_equal(found.reshape(9, 5), np.outer(counts * (counts + 1) // 2, factors))


def test_stragglers_do_not_keep_the_batch_wide(monkeypatch):
    rng, widths, map_all = np.random.default_rng(0), [], Batch.map_all
    counts = np.where(rng.random(65_536) < 0.001, 1000, rng.integers(4, 8, 65_536))

    def counted(batch, function, *args):
        if function is SUMS.step:
            jax.debug.callback(lambda: widths.append(batch.size))
        return map_all(batch, function, *args)

    monkeypatch.setattr(Batch, "map_all", counted)
    run_in_lockstep(SUMS, batch_of(counts), narrowing(65_536, 10**6, 2000)).block_until_ready()
    jax.effects_barrier()
    assert set(widths) <= {65_536, 8192, 1024, 128} and len(widths) == 1000
    assert sum(widths) < 1.5 * counts.sum()


def test_rare_work_is_done_only_for_those_who_need_it():
    seen, numbers = [], np.arange(1000)

    def square(inputs):
        jax.debug.callback(seen.append, inputs[0])
        return inputs[0] ** 2

    needed = numbers % 50 == 7
    found = batch_of(numbers).map_where(square, jnp.asarray(needed), 8)
    assert_array_equal(found[needed], numbers[needed] ** 2)
    jax.effects_barrier()
    assert len(seen) == 24
