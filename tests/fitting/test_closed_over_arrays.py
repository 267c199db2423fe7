"""With x64 off, `curve_fit` reads a model's float64 arrays whole, and disturbs no other reader."""

import dataclasses
import functools
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm

from ..common import T, Y, assert_allclose, compilations

# In float32 these are all the same.
TIMES = 1.7e9 + T
settings = types.ModuleType("settings")
settings.tables = {"times": [TIMES]}


def line(times, a, b):
    return a * (jnp.asarray(times) - 1.7e9) + b


def from_global(_, a, b):
    return line(TIMES, a, b)


def from_closure(times):
    return lambda _, a, b: line(times, a, b)


class Instrument:
    shared = TIMES

    def __init__(self):
        self._times, self.itself = TIMES, self

    @property
    def times(self):
        return self.itself._times

    def model(self, _, a, b):
        return line(self.times, a, b)

    def __call__(self, _, a, b):
        return (line(TIMES, a, b) + line(self.shared, a, b)) / 2


@dataclasses.dataclass(frozen=True, slots=True, eq=False)
class Frozen:
    times: np.ndarray


class Layer(eqx.Module):
    times: np.ndarray

    def __call__(self, _, a, b):
        return line(self.times, a, b)


with_rule = jax.custom_jvp(lambda a: line(TIMES, a, 0))
with_rule.defjvp(lambda a, da: (with_rule(*a), line(TIMES, *da, 0)))
jitted, frozen = jax.jit(from_global), Frozen(TIMES)
weights, memoised = {frozen: 1.0}, functools.cache(lambda: TIMES + 0)

MODELS = {
    "global": from_global,
    "closure": from_closure(TIMES),
    "default": lambda _, a, b, *, times=TIMES: line(times, a, b),
    "partial": functools.partial(lambda times, _, a, b: line(times, a, b), TIMES),
    "module": lambda _, a, b: line(settings.tables["times"][0], a, b),
    "method": Instrument().model,
    "callable": Instrument(),
    "dataclass": lambda _, a, b: line(frozen.times, a, b),
    "key": lambda _, a, b: line(frozen.times, a * weights.get(frozen, 2), b),
    "memoised": lambda _, a, b: line(memoised(), a, b),
    "equinox": Layer(TIMES),
    "jitted": jitted,
    "jitted callee": lambda x, a, b: jitted(x, a, b),
    "filter_jit": eqx.filter_jit(from_global),
    "checkpoint": jax.checkpoint(from_global),
    "custom rule": lambda _, a, b: with_rule(a) + b,
}


@pytest.fixture(autouse=True)
def x64_off(globally):
    with globally(False):
        yield


def other_work():
    return jax.jit(lambda a: a * TIMES)(1.0).dtype


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MODELS)
def test_an_array_that_a_live_trace_holds_in_float32(name):
    live = jax.make_jaxpr(lambda *a: MODELS[name](*a))(T, 1.0, 1.0)
    assert_allclose(jaxlm.curve_fit(MODELS[name], T, Y)[0], np.polyfit(T, Y, 1), rtol=1e-6)
    assert other_work() == live.out_avals[0].dtype == MODELS[name](T, 1.0, 1.0).dtype == np.float32


def test_data_and_constraints_that_a_live_trace_holds():
    live = jax.make_jaxpr(lambda a: a * TIMES)(1.0)
    level = jaxlm.Constraint(lambda p: line(TIMES, *p)[-1], 0.5, 0.5)
    popt, _ = jaxlm.curve_fit(line, TIMES, Y, constraints=level)
    slope = np.linalg.lstsq((T - T[-1])[:, None], Y - 0.5)[0][0]
    assert_allclose(popt, [slope, 0.5 - slope * T[-1]], rtol=1e-5)
    assert live.out_avals[0].dtype == np.float32


def test_another_thread_that_reads_the_array_during_a_fit():
    has_read, may_go_on = threading.Event(), threading.Event()

    def model(_, a, b):
        value = line(TIMES, a, b)
        has_read.set()
        may_go_on.wait(60)
        return value

    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(jaxlm.curve_fit, model, T, Y)
        has_read.wait(60)
        try:
            assert other_work() == np.float32
        finally:
            may_go_on.set()
    assert_allclose(fit.result()[0], np.polyfit(T, Y, 1), rtol=1e-6)


def test_a_fit_costs_no_other_function_its_compiled_program():
    jitted(T, 1.0, 1.0)
    jaxlm.curve_fit(jitted, T, Y)
    with compilations() as seen:
        jitted(T, 1.0, 1.0)
        jaxlm.curve_fit(jitted, T, 2 * Y)
    assert not seen


def test_an_array_that_cannot_be_found_is_named():
    def model(_, a, b):
        return a * jnp.asarray(vars(sys.modules[__name__])["T"]) + b

    live = jax.make_jaxpr(model)(0.0, 1.0, 1.0)
    assert live.consts[0].dtype == np.float32
    with pytest.raises(RuntimeError, match="already rounded to 32 bits"):
        jaxlm.curve_fit(model, np.zeros(len(Y)), Y)
