import jax
import numpy as np
import pytest

import jaxlm

from ..common import T, Y, assert_allclose, decay

DESIGN = np.stack([np.ones_like(T), T, T**2], axis=1)


def line(p):
    return DESIGN @ p - Y


@pytest.mark.parametrize("solver", [None, jaxlm.CG()], ids=["HC3", "HC1"])
def test_it_equals_the_formulas_of_regression(solver):
    inverse = np.linalg.pinv(DESIGN)
    x, shown = inverse @ Y, 1 - np.diag(DESIGN @ inverse)
    half = inverse * line(x) / (shown if solver is None else np.sqrt(shown.mean()))
    errors = jaxlm.uncertainty(line, x, sandwich=True, linear_solver=solver)
    assert_allclose(errors.of(lambda p: p), half @ half.T, rtol=1e-7)
    draws = errors.sample(jax.random.key(0), 4000)
    assert_allclose(np.cov(draws.T), half @ half.T, rtol=0.1)


def test_its_intervals_cover_when_the_noise_grows_along_the_curve():
    t, truth = np.linspace(0, 3, 60), np.array([2, 0.4])
    noise = 0.01 * (0.2 + t**2) * np.random.default_rng(0).normal(size=(4000, len(t)))

    def covers(y):
        x = jaxlm.least_squares(decay, truth, (y, t)).x
        variances = [
            jaxlm.covariance(decay, x, (y, t), sandwich=s).diagonal() for s in (True, False)
        ]
        return [abs(x - truth) < 1.96 * v**0.5 for v in variances]

    found = jax.jit(jax.vmap(covers))(truth[0] * np.exp(-truth[1] * t) + noise)
    sandwich, usual = np.mean(found, axis=1)
    assert np.all((sandwich > 0.93) & (sandwich < 0.97)) and usual[1] < 0.9


def test_it_excludes_a_known_noise():
    with pytest.raises(ValueError, match="leave out `absolute_sigma`"):
        jaxlm.covariance(line, np.ones(3), sandwich=True, absolute_sigma=True)


def test_the_printed_table_gives_the_goodness_of_fit():
    x, (chi_square,), *_ = np.linalg.lstsq(DESIGN[:, :2], Y)
    errors = jaxlm.uncertainty(line, np.append(x, 0), fixed=np.arange(3) == 2)
    rows = repr(errors).split("Goodness of fit\n")[1].splitlines()
    misfit = 20 * np.log(chi_square / 20)
    expected = chi_square, 18, chi_square / 18, misfit + 4, misfit + 2 * np.log(20)
    assert_allclose([float(row.split()[-1]) for row in rows], expected, rtol=1e-6)
