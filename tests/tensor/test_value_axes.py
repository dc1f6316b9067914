import numpy as np
import pytest
import scipy.linalg
from references import mesh, relative

import jaxchebtuck as ct
from jaxchebtuck.tensor.truncation import request, truncate

UNITS = np.array([[1e12, 1.0], [1e-12, 0.0]])


def formats(rng, side=20):
    """Return one tensor with a (2, 2) value in all formats. Its small parts are the hardest."""
    gaps = np.linspace(-1, 1, side)[:, None] - rng.uniform(-1, 1, (3, 1, 12))
    factors = tuple(np.exp(-2 * gaps**2))
    weights = rng.normal(size=(12, 2, 2)) * UNITS
    weights[2:, 0, 0] = 0
    core = np.einsum("aij,ab,ac->abcij", weights, np.eye(12), np.eye(12))
    dense = np.einsum("kij,ak,bk,ck->abcij", weights, *factors, optimize=True)
    return {"dense": dense, "cp": ct.CP(weights, factors), "tucker": ct.Tucker(core, factors)}


@pytest.mark.parametrize(
    "kind, side, sizes",
    [
        *((kind, 20, (1e-4, None, 0)) for kind in ("dense", "cp", "tucker")),
        ("dense", 50, (1e-4, None, 0)),
        ("dense", 50, (None, 11, 0)),
        ("cp", 20, (None, 11, 0)),
        ("tucker", 20, (1e-4, 12, 1)),
    ],
    ids=str,
)
def test_each_component_is_held_to_its_own_size(kind, side, sizes, rng):
    sources = formats(rng, side)
    result, error, _ = truncate(sources[kind], request(*sizes, 3, np.dtype(float)), measure=True)
    found, truth = np.asarray(result.to_dense()), sources["dense"]
    assert max(result.ranks) < 12
    assert not found[..., 1, 1].any()
    for i, j in ((0, 0), (0, 1), (1, 0)):
        assert relative(found[..., i, j], truth[..., i, j]) <= 1e-4
        assert np.linalg.norm(found[..., i, j] - truth[..., i, j]) <= 1.001 * error


def test_many_components_do_not_tighten_the_tolerance(rng):
    smooth = 1 / (2 + mesh(*[np.linspace(0, 1, 16)] * 2).sum(-1))
    noisy = smooth[..., None] * (1 + 2e-7 * rng.normal(size=(16, 16, 400)))
    result = truncate(noisy, request(1e-6, None, 0, 2, np.dtype(float)), measure=False).tucker
    assert result.ranks == ct.tensor.hosvd(smooth, tol=1e-6).ranks


@pytest.mark.parametrize("kind", ["dense", "cp", "tucker"])
def test_an_svd_that_fails_at_given_ranks_falls_back(kind, rng, monkeypatch):
    sources, calls = formats(rng, 19), []
    steady = scipy.linalg.svd

    def failing(*arguments, **options):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", failing)
    monkeypatch.setattr(
        "jax.numpy.linalg.svd",
        lambda matrix, **_: (np.nan * matrix[:, : min(matrix.shape)], np.nan * matrix[0], None),
    )
    monkeypatch.setattr(scipy.linalg, "svd", lambda *a, **k: calls.append(k) or steady(*a, **k))
    result = truncate(sources[kind], request(None, 11, 2, 3, np.dtype(float)), measure=False).tucker
    assert calls
    assert relative(result.to_dense()[..., 1, 0], sources["dense"][..., 1, 0]) < 1e-4
