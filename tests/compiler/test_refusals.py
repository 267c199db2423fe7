"""What the compiler does not know goes to XLA, with the reason and the user's line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.scipy.linalg import qr

import jaxlm
from jaxlm._compiler import graph, reader
from jaxlm._compiler.graph import Unsupported
from jaxlm._compiler.signatures import check_signature

from ..common import START, T, Y, assert_allclose, decay, scipy_fit
from .compiled import in_lanes

own_sine = Primitive("sin")
own_sine.def_abstract_eval(lambda x: x)

REFUSALS = {
    "`eig`": lambda a: jnp.linalg.eigvals(a.reshape(2, 2)),
    "`pivoting`": lambda a: qr(a.reshape(2, 2), pivoting=True),
    r"\(80, 80\).* 64": lambda a: jnp.linalg.inv(jnp.diag(jnp.tile(a, 20))),
    "`sin`": lambda a: own_sine.bind(a),
    "`asin` on complex": lambda a: jnp.arcsin(a + 1j),
    "bfloat16": lambda a: a.astype(jnp.bfloat16),
    "`update_jaxpr`": lambda a: a.at[1:].apply(jnp.log),
    "`precision`": lambda a: jnp.dot(a, a, precision="BF16_BF16_F32"),
    "`accuracy`": lambda a: lax.exp(a, accuracy=lax.Tolerance(ulps=1)),
    "booleans": lambda a: (a > 0) @ (a < 2),
    "width": lambda a: a.view(np.float32),
    "over 1,024": lambda a: lax.fori_loop(1, 9, lambda k, u: u.at[k].set(1), jnp.tile(a, 500)),
    r"\(200, 200\).* 128": lambda a: jnp.outer(v := jnp.tile(a, 50), v) @ v,
    "300 updates over 400.* 65,536": lambda a: jnp.tile(a, 100).at[np.arange(300) % 7].add(1),
    "bytes.* 268,435,456": lambda a: jnp.outer(jnp.tile(a, 1200), jnp.tile(a, 1200)),
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_a_refusal_names_its_cause_and_line(reason):
    function = REFUSALS[reason]
    with pytest.raises(Unsupported, match=reason) as caught:
        in_lanes(function, np.ones((2, 4)))
    assert f"{__file__}:{function.__code__.co_firstlineno}," in str(caught.value)


def test_a_program_that_is_too_long_names_its_busiest_line(monkeypatch):
    def function(a):
        for k in range(300):
            a = a * a + k
        return a

    monkeypatch.setattr(graph, "_MOST_NODES", 1000)
    with pytest.raises(Unsupported, match=r"over 1,000 scalar operations.*`a = a \* a \+ k`"):
        in_lanes(function, np.ones((2, 4)))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_a_solve_names_the_line_that_calls_a_library(wrap, log):
    def residual(p):
        steps = jnp.diag(jnp.exp(-p[1] * T[1:3]))
        step = jnp.linalg.eigvals(steps).real.max()
        return p[0] * step ** np.arange(len(T)) - Y

    assert_allclose(jaxlm.least_squares(wrap(residual), START).x, scipy_fit(Y).x, rtol=1e-6)
    (message,) = [m for m in log.messages if m.startswith("The solve")]
    assert (
        "goes through XLA" in message and "`step = jnp.linalg.eigvals(steps).real.max()`" in message
    )


def test_a_side_effect_is_named_by_its_line(log):
    def residual(p):
        jax.debug.callback(lambda _: None, p)
        return decay(p, Y)

    jax.jit(lambda: jaxlm.least_squares(residual, START).x).trace()
    assert "side effects" in log.text and "`jax.debug.callback(lambda _: None, p)`" in log.text


def test_a_parameter_that_a_later_jax_adds_is_refused():
    (equation,) = jax.make_jaxpr(lax.neg)(1.0).eqns
    check_signature(equation)
    with pytest.raises(Unsupported, match="parameter `saturates` of `neg`"):
        check_signature(equation.replace(params={"saturates": True}))


def test_a_bug_in_the_compiler_is_not_hidden(monkeypatch):
    monkeypatch.setattr(reader, "formula_for", lambda *_: 1 / 0)
    jax.clear_caches()
    with pytest.raises(ZeroDivisionError):
        jaxlm.least_squares(decay, START, (Y,))
