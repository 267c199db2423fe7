import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_array_equal

import jaxlm
from benchmarks.problems import batches

from ..common import ROOT, START, T, Y, assert_allclose, decay, noisy

SHARED_START = {"in_axes": (None, 0)}


def fit(y, **options):
    return jaxlm.least_squares(decay, START, (y,), **options)


@pytest.mark.parametrize(("size", "chunk_size"), [(1, None), (7, 3), (4101, None)])
@pytest.mark.optimised
@pytest.mark.slow
def test_any_size_gives_the_answers_of_single_solves(size, chunk_size):
    ys = noisy(size)
    ys[size // 2] *= -3
    sol = jaxlm.least_squares_batch(decay, START, (ys,), chunk_size=chunk_size, **SHARED_START)
    singles = jax.lax.map(fit, ys)
    assert sol.success.all()
    assert_allclose(sol.x, singles.x, rtol=1e-7)
    assert_allclose(sol.residual, singles.residual, atol=1e-7)
    assert np.mean(sol.steps == singles.steps) > 0.95


def test_vmap_of_the_whole_solution_with_history_and_a_failure():
    starts = np.random.default_rng(0).uniform(0.5, 3, (300, 2))
    starts[17] = np.nan

    def solve(start):
        return jaxlm.least_squares(decay, start, (Y,), history=True, max_steps=40)

    sol = jax.jit(jax.vmap(solve))(starts)
    assert np.flatnonzero(~sol.success).tolist() == [17]
    assert "299 of 300" in str(sol) and "1 NONFINITE_START" in str(sol)
    assert_allclose(sol.history.cost[-1], solve(starts[-1]).history.cost, equal_nan=True)


def test_nested_and_empty_vmaps():
    ys, scales = noisy(3), np.array([1.0, 2.0])

    def one(y, s):
        return jaxlm.least_squares(lambda p: decay(p, s * y), START).x

    found = jax.vmap(jax.vmap(one, (0, None)), (None, 0))(ys, scales)
    assert_allclose(found, [[fit(s * y).x for y in ys] for s in scales], rtol=1e-7)
    assert jax.vmap(fit)(ys[:0]).x.shape == (0, 2)


def test_in_axes_and_mistakes():
    ys = noisy(4)
    sol = jaxlm.least_squares_batch(decay, [1, 1], (ys.T, T), in_axes=(None, (1, None)))
    assert_allclose(np.transpose(sol.x), [fit(y).x for y in ys], rtol=1e-7)
    with pytest.raises(ValueError, match="in_axes"):
        jaxlm.least_squares_batch(decay, START, (ys,))
    with pytest.raises(ValueError, match="`bounds`.*5 rows for 4"):
        jaxlm.least_squares_batch(decay, START, (ys,), bounds=(0, np.ones((5, 2))), **SHARED_START)
    with pytest.raises(TypeError, match="tolerance"):
        jaxlm.least_squares_batch(decay, START, (ys,), tolerance=1, **SHARED_START)


@pytest.mark.parametrize("workload", [batches.spots, batches.decays, batches.spectra])
@pytest.mark.optimised
@pytest.mark.slow
def test_float32_batches_match_float64(workload):
    double, single = workload(300), workload(300, np.float32)
    exact = jaxlm.least_squares_batch(double.residual, double.starts, (double.data,))
    rough = jaxlm.least_squares_batch(single.residual, single.starts, (single.data,))
    assert exact.success.all() and rough.success.all()
    assert_allclose(rough.cost, exact.cost, rtol=1e-4)


def test_a_memory_map_streams_in_pieces(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxlm._solve.streaming._PIECE_BYTES", 20_000)
    np.save(tmp_path / "data.npy", noisy(1001))
    ys = np.load(tmp_path / "data.npy", mmap_mode="r")
    sol = jaxlm.least_squares_batch(decay, START, (ys,), progress=True, **SHARED_START)
    assert isinstance(sol.residual, np.memmap)
    assert "1001/1001" in capsys.readouterr().err
    assert_allclose(sol.x, jax.vmap(fit)(noisy(1001)).x, rtol=1e-7)


def test_a_mask_is_not_lost_in_the_pieces(monkeypatch):
    monkeypatch.setattr("jaxlm._solve.streaming._PIECE_BYTES", 100)
    ys = np.ma.masked_array(np.arange(20.0))
    assert_allclose(jaxlm.least_squares_batch(jnp.subtract, np.ones(20), (ys,)).x, ys, atol=1e-9)
    ys[-1] = np.ma.masked
    with pytest.raises(ValueError, match="`args`.*masked"):
        jaxlm.least_squares_batch(jnp.subtract, np.ones(20), (ys,))


@pytest.mark.parametrize("path", ["auto", "lockstep"])
def test_progress_under_vmap(capsys, monkeypatch, path):
    monkeypatch.setenv("JAXLM_COMPILER", path)
    jax.block_until_ready(jax.vmap(lambda y: fit(y, progress=True))(noisy(9)))
    jax.effects_barrier()
    assert "9/9" in capsys.readouterr().err


def mesh_loss(theta, ys, mesh):
    def residual(p, y):
        return decay(p, y, theta * T)

    return jnp.sum(
        jaxlm.least_squares_batch(residual, START, (ys,), mesh=mesh, **SHARED_START).x ** 2
    )


def test_a_mesh_gives_the_same_values_and_gradients():
    size = 10  # which three devices do not divide
    both = jax.value_and_grad(mesh_loss, (0, 1))
    found, wanted = (
        both(1.1, noisy(size), jax.make_mesh((3,), ("d",))),
        both(1.1, noisy(size), None),
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7), found, wanted)


def test_a_mesh_that_is_set_as_the_context():
    mesh, wanted = jax.make_mesh((3,), ("d",)), mesh_loss(1.1, noisy(4), None)
    with jax.set_mesh(mesh):
        assert_allclose(mesh_loss(1.1, noisy(4), mesh), wanted, rtol=1e-7)


def test_a_mesh_needs_no_communication():
    mesh = Mesh(jax.devices(), ("d",))
    ys = jax.device_put(noisy(9), NamedSharding(mesh, PartitionSpec("d")))
    solve = jax.jit(
        lambda ys: jaxlm.least_squares_batch(decay, START, (ys,), mesh=mesh, **SHARED_START)
    )
    text = solve.lower(ys).compile().as_text()
    assert not any(word in text for word in ("all-reduce", "all-gather", "collective-permute"))
    assert len(solve(ys).x.sharding.device_set) == 3


@pytest.mark.parametrize(("solver", "explicit"), [(None, False), (None, True), (jaxlm.CG(), False)])
@pytest.mark.slow
def test_sharded_data_are_not_gathered(solver, explicit):
    mesh = jax.make_mesh((3,), ("d",)) if explicit else Mesh(jax.devices(), ("d",))
    t = np.linspace(0, 3, 3000)
    data = 2 * np.exp(-t) + 0.3 * np.sin(4 * t), t
    sharded = jax.device_put(data, NamedSharding(mesh, PartitionSpec("d")))

    @jax.jit
    @jax.value_and_grad
    def rate(data):
        def residual(p, y, t):
            return decay(p, y, t), 0.1 * p

        return jaxlm.least_squares(residual, START, data, linear_solver=solver).x[1]

    assert "all-gather" not in rate.lower(sharded).compile().as_text()
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), rate(sharded), rate(data))


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "tests.solve.distributed_worker", str(port)]
    workers = [subprocess.Popen([*command, rank], cwd=ROOT) for rank in "01"]
    try:
        assert_array_equal([worker.wait(timeout=240) for worker in workers], 0)
    finally:
        for worker in workers:
            worker.kill()
