"""Batches that are read from files, and of which only a part is kept."""

import tracemalloc

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zarr

import jaxlm
from jaxlm._solve import streaming

from ..common import assert_allclose

T = np.linspace(0, 3, 64)


def residual(p, y):
    return p[0] * jnp.exp(-p[1] * T) - y


def decays(count):
    rng = np.random.default_rng(0)
    truth = rng.uniform(0.5, 2, (count, 2))
    return 1.2 * truth, truth[:, :1] * np.exp(-truth[:, 1:] * T) + rng.normal(0, 0.01, (count, 64))


@pytest.fixture(params=["h5py", "zarr"])
def store(request, tmp_path, monkeypatch):
    """It writes an array to a file, and gives the library's handle. A piece has 128 rows."""
    monkeypatch.setattr(streaming, "_PIECE_BYTES", 128 * T.nbytes)
    with h5py.File(tmp_path / "data.h5", "w") as file:

        def stored(name, data):
            if request.param == "h5py":
                return file.create_dataset(name, data=data.astype(data.dtype.newbyteorder(">")))
            chunks = tuple(min(length, 100) for length in data.shape)
            return zarr.create_array(tmp_path / name, data=data, chunks=chunks)

        yield stored


@pytest.mark.parametrize("count", [5, 500])
def test_files_give_the_answers_of_arrays(count, store):
    starts, ys = decays(count)
    wanted = jaxlm.least_squares_batch(residual, starts, (ys,))
    args = store("ys", ys.T), store("weights", np.ones(64))
    found = jaxlm.least_squares_batch(
        lambda p, y, w: w * residual(p, y), store("starts", starts), args, in_axes=(0, (1, None))
    )
    assert_allclose(found.x, wanted.x, rtol=1e-9)
    assert_allclose(found.residual, wanted.residual, atol=1e-9)


def test_ten_times_the_data_takes_no_more_memory(store):
    def peak(count):
        ys = store(f"ys{count}", decays(count)[1])
        for _ in range(2):  # The first call compiles.
            tracemalloc.start()
            jaxlm.least_squares_batch(
                residual, np.ones(2), (ys,), in_axes=(None, 0), returns=lambda sol, y: sol.success
            )
            most = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return most

    assert peak(5120) < 1.3 * peak(512)


def test_returns_can_add_error_bars_and_is_compiled_once(caplog):
    def kept(sol, y):
        return {"x": sol.x, "errors": scale * jaxlm.uncertainty(residual, sol, (y,)).std()}

    (starts, ys), scale = decays(7), 1.0
    wanted = jax.vmap(lambda x, y: kept(jaxlm.least_squares(residual, x, (y,)), y))(starts, ys)
    jaxlm.least_squares_batch(residual, starts, (ys,), returns=kept)
    scale = 2.0
    with jax.log_compiles():
        found = jaxlm.least_squares_batch(residual, starts, (ys,), returns=kept)
    assert "Compiling" not in caplog.text
    assert_allclose(found["x"], wanted["x"])
    assert_allclose(found["errors"], 2 * wanted["errors"])


def test_returns_under_grad_and_with_throw():
    def rates(ys, **options):
        return jaxlm.least_squares_batch(residual, starts, (ys,), **options)

    starts, ys = decays(3)
    found = jax.grad(lambda ys: rates(ys, returns=lambda sol, y: sol.x[1] * y[0]).sum())(ys)
    assert_allclose(found, jax.grad(lambda ys: rates(ys).x[:, 1] @ ys[:, 0])(ys))
    with pytest.raises(RuntimeError, match="The solve failed"):
        rates(np.nan * ys, returns=lambda sol, y: sol.x, throw=True)
    with pytest.raises(TypeError, match="`returns` must be a function"):
        rates(ys, returns="x")
    with pytest.raises(TypeError, match="solution and then its `args`"):
        rates(ys, returns=lambda sol: sol.x)
    with pytest.raises(ValueError, match="a dataset and not its file"):
        jaxlm.least_squares_batch(residual, starts[0], ("data.h5",), in_axes=(None, 0))
