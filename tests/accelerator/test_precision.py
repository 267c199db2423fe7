"""No matrix product is left to a GPU's default, TF32, which has three digits."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

MIX = np.random.default_rng(0).normal(size=(4, 4)).astype(np.float32)
START, Y = np.ones(2, np.float32), np.arange(4, dtype=np.float32)

pushed = jax.custom_jvp(lambda v: jnp.sin(MIX @ v))
pushed.defjvp(lambda v, dv: (pushed(*v), jnp.cos(MIX @ v[0]) * (MIX @ dv[0])))
pulled = jax.custom_vjp(lambda v: jnp.sin(MIX @ v))
pulled.defvjp(lambda v: (pulled(v), MIX @ v), lambda z, u: (MIX.T @ (jnp.cos(z) * u),))


def factorised(v):
    """JAX's own rules for these hold products."""
    matrix = MIX + jnp.diag(v)
    return jnp.linalg.qr(matrix)[0][0] + jnp.linalg.svd(matrix, full_matrices=False)[0][0]


def residual_of(layer):
    return lambda p, y: layer(p[0] * y + p[1]) - y


def solve(layer, y, **options):
    return jaxlm.least_squares(residual_of(layer), START, (y,), **options)


def gradient(layer, y, **options):
    return jax.grad(lambda y: (sol := solve(layer, y, **options)).x[0] + sol.residual[0])(y)


def error_bars(layer, y):
    return jax.grad(lambda y: jaxlm.uncertainty(residual_of(layer), START, (y,)).std()[0])(y)


def optimiser_step(layer, y):
    optimiser = jaxlm.training.levenberg_marquardt()
    residual = residual_of(layer)
    return optimiser.update(
        None, optimiser.init(START), START, residual_fn=lambda p: residual(p, y)
    )


def draws(layer, y):
    assimilate = jaxlm.assimilation.FourDVar(layer, lambda x: x, MIX @ MIX.T, np.float32(1))
    return assimilate(y, jnp.stack([y, y]), samples=2, key=jax.random.key(0)).ensemble


USES = {
    "batch": lambda layer, y: jax.vmap(lambda y: gradient(layer, y))(jnp.stack([y, y])),
    "unrolled": lambda layer, y: gradient(layer, y, adjoint=jaxlm.Unrolled()),
    "error bars": error_bars,
    "optimiser": optimiser_step,
    "draws": draws,
    "gradient of draws": lambda layer, y: jax.grad(lambda y: draws(layer, y).sum())(y),
}


def precisions(function):
    with jax.enable_x64(False):
        text = jax.jit(function).trace(Y).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general .*", text)
    return {"HIGHEST" if "[HIGHEST, HIGHEST]" in line else "DEFAULT" for line in products}


@pytest.mark.parametrize("layer", [pushed, pulled, factorised], ids=["jvp", "vjp", "jax"])
@pytest.mark.parametrize("use", USES)
@pytest.mark.slow
def test_every_product_has_full_precision(use, layer):
    assert precisions(lambda y: USES[use](layer, y)) == {"HIGHEST"}


def test_a_precision_that_the_user_chose_is_kept():
    with jax.default_matmul_precision("default"):
        assert "DEFAULT" in precisions(lambda y: solve(pushed, y, linear_solver=jaxlm.QR()).x)
