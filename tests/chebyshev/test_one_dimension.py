import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from references import largest
from scipy.interpolate import CubicSpline

import jaxchebtuck as ct
from jaxchebtuck.chebyshev import nodes, series
from jaxchebtuck.chebyshev.splines import GridAxis


def test_nodes_are_of_the_second_kind_and_hit_the_ends():
    np.testing.assert_allclose(ct.chebyshev_nodes(9), chebyshev.chebpts2(9), atol=1e-15)
    assert ct.chebyshev_nodes(6, (0.1, 0.7))[[0, -1]].tolist() == [0.1, 0.7]
    assert ct.chebyshev_nodes(1, (2, 4)).tolist() == [3]


def test_cell_centers():
    np.testing.assert_allclose(ct.cell_centers(4, (0, 8)), [1, 3, 5, 7])


@pytest.mark.parametrize("arguments", [(0,), (2.5,), (5, (1, 1)), (5, (0, np.inf))])
def test_bad_nodes_are_refused(arguments):
    with pytest.raises(ValueError, match="^m |interval"):
        ct.chebyshev_nodes(*arguments)


@pytest.mark.core
@pytest.mark.parametrize("count", [1, 2, 17, 500])
@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray])
def test_transform_inverts_evaluation(count, kind, rng):
    coefficients = rng.normal(size=(count, 2))
    values = chebyshev.chebval(ct.chebyshev_nodes(count), coefficients).T
    assert largest(nodes.to_coefficients(kind(values)), coefficients) < 1e-11
    assert largest(nodes.to_values(kind(coefficients), count), values) < 1e-9


@pytest.mark.parametrize("count", [1, 2, 3, 8, 33, 66, 700])
def test_basis_and_derivative_match_numpy(count, rng):
    x, coefficients = np.append(rng.uniform(-1, 1, 9), [-1, 1]), rng.normal(size=(count, 2))
    truth = chebyshev.chebvander(x, count - 1).T
    assert largest(series.basis(jnp.asarray(x), count), truth) < 2e-15 * count**1.5
    slopes = chebyshev.chebder(coefficients)
    assert largest(series.derivative(coefficients)[: len(slopes)], slopes) < 1e-9


def test_quadrature_is_exact_for_its_degree():
    weights = series.quadrature_weights(9)
    assert weights @ ct.chebyshev_nodes(9) ** 8 == pytest.approx(2 / 9, abs=1e-15)


@pytest.mark.parametrize(("samples", "count"), [(30, 17), (1500, 2049)])
def test_resampling_is_scipys_spline_at_the_nodes(samples, count, rng):
    x = np.cumsum(rng.uniform(0.5, 1.5, samples))
    data, span = rng.normal(size=(samples, 2)), (x[0], x[-1])
    truth = CubicSpline(x, data)(ct.chebyshev_nodes(count, span))
    for kind in (np.asarray, jnp.asarray):
        coefficients = GridAxis(x, span, 3).resampler(count)(kind(data))
        assert largest(nodes.to_values(coefficients, count), truth) < 1e-10


def test_a_tpu_gets_the_same_transform_with_no_float64_fft(monkeypatch, rng):
    coefficients = rng.normal(size=(3000, 2))

    def there_and_back(coefficients):
        values = nodes.to_values(coefficients, 3001)
        return values, nodes.to_coefficients(values)[:-1]

    exported = jax.export.export(jax.jit(there_and_back), platforms=["tpu"])(coefficients)
    assert "stablehlo.fft" not in exported.mlir_module()
    monkeypatch.setenv("JAXCHEBTUCK_TUNE", "tpu")
    program = jax.jit(lambda coefficients: there_and_back(coefficients))
    assert "stablehlo.fft" not in program.lower(coefficients).as_text()
    values, back = program(coefficients)
    assert largest(values, nodes.to_values(coefficients, 3001)) < 1e-11
    assert largest(back, coefficients) < 1e-12
