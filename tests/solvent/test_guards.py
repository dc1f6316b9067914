"""Bad input, charges that the grid cannot resolve, and solves that do not finish."""

import jax
import numpy as np
import pytest
from spheres import kirkwood

import jaxchebtuck as ct

X = np.array([[0.0, 0.0, 0.0], [1.5, 0.0, 0.0], [0.0, 3.0, 0.0]])
Q = np.array([1.0, 0.0, 0.0])
R = np.array([2.0, 0.0, 0.0])


@pytest.mark.parametrize(
    ("radii", "message"),
    [
        (None, "radii is missing.*read_radii"),
        ([2.0, 1.0], r"radii has shape \(2,\), but there are 3"),
        (2.0, r"radii has shape \(\)"),
        ([2.0, -1.0, 1.0], "radii is negative for atom 1"),
        ([0.0, 0.0, 0.0], "radii are all zero"),
        ([2.0, np.nan, 1.0], "radii holds nan"),
    ],
)
def test_bad_radii(radii, message):
    with pytest.raises(ValueError, match=message):
        ct.solvate(X, Q, radii)
    with pytest.raises(ValueError, match=message):
        ct.solvent_plan(X, radii)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.Solvent(dielectric=0), "dielectric must be one positive"),
        (lambda: ct.Solvent(ionic_strength=-1), "ionic_strength must be one zero or positive"),
        (lambda: jax.grad(lambda salt: ct.Solvent(ionic_strength=salt).kappa)(0.1), "is traced"),
        (lambda: ct.solvate(X, Q, R, 78.54), "solvent must be a Solvent"),
        (lambda: ct.solvate(X, Q, R, spacing=0), "spacing must be one positive"),
        (lambda: ct.solvate(X, Q[:2], R), "charges has shape"),
        (lambda: ct.solvate(X, None, R), "charges must hold real numbers"),
        (lambda: ct.solvate(X * np.nan, Q, R), "positions holds nan"),
        (lambda: ct.solvate([], [], []), "positions is empty"),
        (lambda: jax.grad(lambda q: ct.solvate(X, q, R).energy)(Q), "solvent_plan outside"),
        (lambda: jax.jit(lambda x: ct.solvent_plan(x, R))(X), "make the plan outside"),
        (
            lambda: ct.solvent_plan(X, R, domain=[(-1, 2)] * 3),
            r"positions\[2\].*outside the domain",
        ),
        (lambda: ct.solvent_plan(X, R, mask=R < 0), "mask is false for every atom"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("scale", "spacing"), [(1, 0.01), (1, 1e-9), (1e7, None)])
def test_a_grid_over_the_memory_limit(scale, spacing):
    with pytest.raises(ct.MemoryLimitError, match="A grid of shape.*larger spacing"):
        ct.solvate(scale * X, Q, R, spacing=spacing)


def test_warnings_name_the_atom():
    # Atoms of no charge may lie anywhere.
    assert ct.solvate(X, Q, R, spacing=0.8).energy == pytest.approx(
        kirkwood(X[:1], [1], 2), rel=5e-3
    )
    with pytest.warns(
        ct.ConvergenceWarning, match=r"atom 1, at \(1.5, 0, 0\).*0.5\d Å.*spacing=0.2"
    ):
        ct.solvate(X, [0.0, 1.0, 0.0], R, spacing=0.8)
    with pytest.warns(ct.ConvergenceWarning, match="atom 2, .* is outside the molecular surface"):
        ct.solvate(X, [0.0, 0.0, 1.0], R, spacing=0.8)
    with pytest.warns(ct.ConvergenceWarning) as caught:
        ct.solvent_plan(X, R, spacing=0.8)
    assert ["atom 2" in str(caught[0].message), "atom 1" in str(caught[1].message)] == [True, True]


def test_progress_and_a_solve_that_does_not_converge(capsys):
    ct.solvate(X, Q, R, spacing=0.8)
    assert not capsys.readouterr().err
    ct.solvate(X, Q, R, spacing=0.8, progress=True)
    assert "100%" in capsys.readouterr().err
    with pytest.warns(ct.ConvergenceWarning, match="did not converge: after 2 steps"):
        assert not ct.solvate(X, Q, R, spacing=0.8, max_steps=2).converged


@pytest.mark.slow
def test_a_plan_that_does_not_converge_gives_nan():
    plan = ct.solvent_plan(X[:1], R[:1], spacing=0.8, max_steps=2)
    with pytest.warns(ct.ConvergenceWarning, match="did not converge"):
        assert np.isnan(plan.energy(X[:1], Q[:1], R[:1]))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_charge_between_the_spheres_is_deep_in_the_molecule():
    corners = 1.25 * (2.0 * np.indices((2, 2, 2)).reshape(3, -1).T - 1)
    result = ct.solvate(np.vstack([np.zeros(3), corners]), np.eye(9)[0], [0.0] + [2.0] * 8)
    assert result.spacing >= 0.35
    # It lies between the largest ball inside the molecule and the least one around it.
    assert kirkwood(X[:1], [1], 2.2) < result.energy < kirkwood(X[:1], [1], 4.2)
