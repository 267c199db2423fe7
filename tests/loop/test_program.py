"""The size and the contents of the program that XLA gets, on which the time to compile depends."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import START, T, noisy

Y = noisy(3)


@pytest.fixture(autouse=True)
def through_xla(monkeypatch):
    monkeypatch.setenv("JAXLM_COMPILER", "xla")


def residual(p, y):
    """Nothing else in a solve takes a cosine, and the derivative of this one is a sine."""
    return p[0] * jnp.cos(p[1] * T) - y


def lowered(transform, y, **options):
    def fit(y):
        return jaxlm.least_squares(residual, START, (y,), **options).x

    return jax.jit(transform(fit)).lower(y).as_text()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (0, 9), "loss": "huber"},
        {"linear_solver": jaxlm.QR()},
        {"method": jaxlm.SingularScalingLM(np.eye(2))},
    ],
    ids=["default", "bounds and loss", "qr", "line search"],
)
def test_the_loop_holds_the_residual_and_its_jacobian_once(options):
    for text in (lowered(lambda fit: fit, Y[0], **options), lowered(jax.vmap, Y, **options)):
        # A fit that ends on a bound takes the cost there once more, after the loop.
        assert text.count("stablehlo.cosine") == 1 + ("bounds" in options)
        assert text.count("stablehlo.sine") == 1


def test_a_small_solve_calls_only_cholesky_and_triangular_solves():
    calls = set(re.findall(r"custom_call @lapack_d([a-z]+)", lowered(jax.vmap, Y)))
    assert calls == {"potrf", "trsm"}


@pytest.mark.parametrize(
    ("transform", "y", "most_lines"),
    [
        (lambda fit: fit, Y[0], 4300),
        (jax.vmap, Y, 5450),
        (lambda fit: jax.grad(lambda y: jax.vmap(fit)(y).sum()), Y, 7200),
    ],
    ids=["one fit", "vmap", "grad of vmap"],
)
def test_the_program_stays_small(transform, y, most_lines):
    assert lowered(transform, y).count("\n") < most_lines
