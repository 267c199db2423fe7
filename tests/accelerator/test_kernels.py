"""Whole fits by the GPU's kernels, whose PTX runs on the CPU."""

import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_array_equal

import jaxlm
from benchmarks.problems import random_fits
from benchmarks.problems.batches import spectra, spots
from jaxlm._compiler.gpu import probe, teams

from ..common import START, T, Y, assert_allclose, central, decay, noisy, scipy_fit
from .emulator import emulated

KERNEL = "The solve is compiled to one GPU kernel, with a {} for each problem."


@pytest.fixture(autouse=True)
def log(caplog, monkeypatch):
    monkeypatch.delenv("JAXLM_COMPILER", raising=False)
    caplog.set_level(logging.INFO, "jaxlm")
    return caplog


@pytest.fixture(params=["thread", "warp"])
def team(request):
    return request.param


def on_gpu(function, *args, team=None):
    """A fresh `jit`, since the target is chosen when a program is lowered."""
    with emulated(team) as runs:
        found = jax.block_until_ready(jax.jit(lambda *a: function(*a))(*args))
    assert runs
    return found


def fit(y, **options):
    return jaxlm.least_squares(decay, START, (y,), **options)


def test_easy_hard_and_invalid_fits_through_few_teams(team, log, monkeypatch):
    monkeypatch.setattr(teams.Thread, "most", 64)
    monkeypatch.setattr(teams.Warp, "most", 2)
    ys, starts = noisy(150), np.tile(START, (150, 1))
    ys[1, 3], starts[2, 0], ys[3] = np.nan, np.inf, 0
    starts[8:20, 1] = np.geomspace(30, 400, 12)  # The finisher must bring these off a plateau.
    solve = jax.vmap(lambda x, y: jaxlm.least_squares(decay, x, (y,)))
    found, usual = on_gpu(solve, starts, ys, team=team), solve(starts, ys)
    assert KERNEL.format(team) in log.messages
    assert_array_equal(found.status[1:3], usual.status[1:3])
    assert_array_equal(found.success, usual.success)
    assert_allclose(found.cost[4:], usual.cost[4:], rtol=1e-10)
    assert_allclose(found.x[-1], scipy_fit(ys[-1]).x, rtol=1e-7)


@pytest.mark.slow
def test_a_thread_takes_a_small_fit_and_a_warp_a_wide_one(log):
    with jax.enable_x64(False):
        for team, fits in (("thread", spots(3, np.float32)), ("warp", spectra(2, np.float32))):
            solve = jax.vmap(lambda x, y, f=fits: jaxlm.least_squares(f.residual, x, (y,)).cost)
            assert_allclose(on_gpu(solve, *fits[1:]), solve(*fits[1:]), rtol=1e-5)
            assert KERNEL.format(team) in log.messages


def turned(point, angle):
    return point * jnp.cos(angle[0]) + point[::-1] * np.array([-1, 1]) * jnp.sin(angle[0])


def by_steps(p, y):
    return lax.scan(lambda u, _: (u * jnp.exp(-p[1] * T[1]), u), p[0], length=len(T))[1] - y


KINDS = {
    "bounds": lambda y: fit(y, bounds=(0, np.array([2.15, 9]))),
    "loss": lambda y: fit(y, loss=jaxlm.Huber(0.1)),
    "constraint": lambda y: fit(y, constraints=jaxlm.Constraint(lambda p, _: p.prod(), 2, 2)),
    "projection": lambda y: fit(y, method=jaxlm.VariableProjection()),
    "manifold": lambda y: jaxlm.least_squares(
        lambda p: decay(2 * p, y), np.array([0.6, 0.8]), manifolds=jaxlm.Manifold(turned, 1)
    ),
    "complex": lambda y: jaxlm.least_squares(
        lambda p, z: p[0] * jnp.exp((1j - p[1]) * T) - z, START, (y * jnp.exp(1j * T),)
    ),
    "loop": lambda y: jaxlm.least_squares(by_steps, START, (y,)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_fit_and_its_gradient(kind, log):
    def total(ys):
        sol = jax.vmap(KINDS[kind])(ys)
        return sol.x[:, 1].sum(), (sol.x, sol.residual, sol.success)

    both = jax.grad(total, has_aux=True)
    usual = jax.jit(both)(noisy(3))
    assert usual[1][2].all()
    for team in ("thread", "warp"):
        found = on_gpu(both, noisy(3), team=team)
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-7), found, usual)
    assert "XLA" not in log.text


def test_one_fit_with_its_derivative_and_error_bars(log):
    def rate(y):
        sol = fit(y)
        return sol.x[1], jaxlm.covariance(decay, sol.x, (y,), absolute_sigma=True)

    slopes, covariance = on_gpu(jax.grad(rate, has_aux=True), Y)
    assert_allclose(slopes @ T, central(lambda y: scipy_fit(y).x[1], Y, T, h=1e-3), rtol=1e-4)
    assert_allclose(covariance, np.linalg.inv(scipy_fit().jac.T @ scipy_fit().jac), rtol=1e-6)
    assert "XLA" not in log.text


def test_nested_batches_in_which_inputs_have_different_axes(team):
    def scaled(y, scale):
        return jaxlm.least_squares(lambda p: decay(p, scale * y), START).x

    ys, scales = noisy(2), np.array([1.0, 2, 3])
    found = on_gpu(jax.vmap(jax.vmap(scaled, (0, None)), (None, 0)), ys, scales, team=team)
    assert_allclose(found, [[scipy_fit(s * y).x for y in ys] for s in scales], rtol=1e-6)


def test_the_threads_of_a_warp_share_out_easy_and_hard_problems():
    fits = spots(2000, hard=0.01)
    with emulated("thread") as runs:
        solve = jax.vmap(
            lambda x, y: jaxlm.least_squares(fits.residual, x, (y,), max_steps=40).steps
        )
        steps = np.asarray(jax.jit(solve)(*fits[1:]))
    # The emulator runs one block to its end, so that block takes every problem.
    ((_, instructions),) = runs
    assert steps.max() > 5 * np.median(steps) and instructions.mean() > 0.7 * instructions.max()


def spread_by_jaxlm(ys):
    mesh = Mesh(jax.devices(), ("rows",))
    return jaxlm.least_squares_batch(decay, START, (ys,), in_axes=(None, 0), mesh=mesh).x


def spread_by_the_user(ys):
    mesh, rows = Mesh(jax.devices(), ("rows",)), PartitionSpec("rows")
    solve = jax.vmap(lambda y: fit(y).x)
    return jax.shard_map(solve, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)(ys)


@pytest.mark.parametrize(
    "solve",
    [spread_by_jaxlm, spread_by_the_user, jax.vmap(lambda y: fit(y).x)],
    ids=["mesh", "shard_map", "vmap"],
)
def test_each_device_of_a_mesh_runs_the_kernel_on_its_share(solve):
    ys = jax.device_put(
        noisy(6), NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
    )
    with emulated("warp") as runs:
        found = jax.block_until_ready(jax.jit(lambda ys: solve(ys))(ys))
    assert [kernel.blocks for kernel, _ in runs] == [2, 2, 2]
    assert_allclose(found, [scipy_fit(y).x for y in noisy(6)], rtol=1e-6)


def lowered(function, platform="cuda", size=9):
    like = jax.ShapeDtypeStruct((size, len(T)), float)
    return (
        jax.jit(lambda ys: function(ys)).trace(like).lower(lowering_platforms=(platform,)).as_text()
    )


def test_only_an_nvidia_gpu_gets_a_kernel_and_no_export_does():
    solve = jax.vmap(lambda y: fit(y).x)
    text = lowered(solve)
    assert text.count("__gpu$xla.gpu.ptx") >= 1 and "stablehlo.while" not in text
    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(noisy(9)).mlir_module()
    for text in (lowered(solve, "rocm"), exported):
        assert "gpu.ptx" not in text and "stablehlo.while" in text


def test_a_batch_of_over_two_billion_entries_has_a_bounded_launch_and_wide_indices():
    text = lowered(jax.vmap(lambda y: fit(y).x), size=2**33)
    assert {*re.findall(r"grid_x = (\d+)", text)} == {str(teams.Thread.most // 64)}
    assert "atom.global.add.u64" in text and re.search(r"setp\.\w+\.u64.*858993459[12]", text)


@pytest.mark.parametrize("is_broken", [False, True])
def test_a_device_is_tried_before_it_is_trusted(is_broken, log, monkeypatch, recwarn):
    monkeypatch.setattr(probe, "_gpus", lambda: jax.devices()[:1])
    monkeypatch.setattr(probe, "_fault_of", probe.functools.cache(probe._fault_of.__wrapped__))
    if is_broken:
        monkeypatch.setattr(teams.Warp, "_join", lambda *_: None)
    assert_allclose(on_gpu(lambda y: fit(y).x, Y), scipy_fit().x, rtol=1e-6)
    assert (KERNEL.format("thread") in log.messages) != is_broken
    assert sum("test kernel failed" in str(w.message) for w in recwarn) == is_broken


@pytest.mark.slow
@pytest.mark.parametrize("family", ["linear", "two decays"])
def test_no_success_is_false(family, team, dtype):
    fits = random_fits.random_fits(family, 200 if team == "thread" else 30, dtype, seed=1)
    sol = on_gpu(lambda *a: jaxlm.least_squares_batch(fits.residual, *a), *fits[1:], team=team)
    assert np.all(random_fits.visible_gain(fits, sol.x)[sol.success] <= random_fits.VISIBLE)
    assert np.mean(sol.success) > 0.95
