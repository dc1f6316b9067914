"""Products of functions of one variable, built and evaluated in NumPy, so nothing is compiled."""

import itertools

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from scipy.special import erf

import jaxchebtuck as ct


def product(functions, domain, nodes=33):
    """Return the ChebTuck of rank 1 that interpolates one function per axis."""
    factors = []
    for function, span in zip(functions, domain, strict=True):
        points = ct.chebyshev_nodes(nodes, span)
        series = Chebyshev.fit(points, function(points), nodes - 1, span)
        # A tail of rounding errors would spoil the derivatives on the faces.
        factors.append(series.trim(2e-15 * np.abs(series.coef).max()).coef[:, None])
    return ct.ChebTuck(np.ones((1,) * len(domain)), factors, domain)


def cloud(width, centre=(0, 0, 0), domain=((-1, 1),) * 3, nodes=97):
    """Return a Gaussian of unit charge."""

    def side(middle):
        return lambda x: np.exp(-(((x - middle) / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)

    return product(map(side, centre), domain, nodes)


def cloud_potential(points, width, centre=(0, 0, 0)):
    r = np.linalg.norm(points - np.array(centre), axis=-1) + 1e-100
    return erf(r / (np.sqrt(2) * width)) / r


def values(f, points):
    rows = [
        chebyshev.chebvander((2 * x - low - high) / (high - low), len(factor) - 1) @ factor
        for x, (low, high), factor in zip(
            points.T, f.domain, map(np.asarray, f.factors), strict=True
        )
    ]
    total = np.tensordot(rows[0], np.asarray(f.core), 1)
    for row in rows[1:]:
        total = np.einsum("pa...,pa->p...", total, row)
    return total


def spread(domain, count=300):
    """Return the corners and the centre of a box, and points near its faces and near its centre."""
    rng = np.random.default_rng(3)
    shape = count // 2, len(domain)
    unit = [
        list(itertools.product((-1, 1), repeat=len(domain))),
        np.zeros(len(domain)),
        np.cos(np.pi * rng.random(shape)),
        rng.uniform(-1, 1, shape) ** 3,
    ]
    low, high = np.array(domain, float).T
    return low + (high - low) * (np.vstack(unit) + 1) / 2


def error(f, truth, count=300):
    """Return the worst component's largest error over its largest value."""
    points = spread(f.domain, count)
    right = truth(points)
    return (np.abs(values(f, points) - right).max(0) / np.abs(right).max(0)).max()
