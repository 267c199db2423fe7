import contextlib
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

ROOT = Path(__file__).parents[1]
T = np.linspace(0, 3, 20)
# The wave is not in the model, so the residual is large and Gauss-Newton's Hessian is wrong.
Y = 2 * np.exp(-1.3 * T) + 0.3 * np.sin(4 * T)
START = np.array([1.0, 1.0])
TIGHT = {"ftol": 0, "xtol": 0, "gtol": 0}


def assert_allclose(*args, equal_nan=False, **options):
    """NumPy's own takes NaN to equal NaN, so two results that both failed would seem to agree."""
    np.testing.assert_allclose(*args, equal_nan=equal_nan, **options)


def decay(p, y, t=T):
    return p[0] * jnp.exp(-p[1] * t) - y


def scipy_fit(y=Y, start=START, **options):
    def residual(p):
        return p[0] * np.exp(-p[1] * T) - y

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.least_squares(residual, start, jac="cs", **tight, **options)


def noisy(count, seed=0):
    return Y + 0.05 * np.random.default_rng(seed).normal(size=(count, len(T)))


def central(f, x, direction=1.0, h=1e-5):
    return (np.asarray(f(x + h * direction)) - np.asarray(f(x - h * direction))) / (2 * h)


def optional(name):
    """The module, or a skip that says why it does not import. It may lag behind the newest JAX."""
    return pytest.importorskip(name, exc_type=ImportError)


def run_python(code, timeout=None):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=timeout)
    assert done.returncode == 0, done.stderr
    return done.stdout


def peak_gigabytes(code):
    """The most memory that a fresh float64 process holds while it runs the code."""
    header = "import jax, jax.numpy as jnp, numpy as np, jaxlm\n"
    header += "jax.config.update('jax_enable_x64', True)\n"
    footer = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return int(run_python(header + code + footer).split()[-1]) * 1024 / 1e9


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run_example(code):
    """Run a page's code. It is in float32, as for a new user, unless it turns on x64 itself."""
    assert "assert" in code
    if "from flax" in code:
        optional("flax.nnx")
    with jax.enable_x64("jax_enable_x64" in code):
        exec(compile(code, "<example>", "exec"), {})
