"""A mode of the command is chosen by its flags, and the shell does the rest."""

import numpy as np
import pytest

import jaxchebtuck as ct
from jaxchebtuck._command import shell
from jaxchebtuck._command.jobs import Outcome
from jaxchebtuck._command.mode import Mode, Product


def constant(options, settings):
    f = ct.ChebTuck(np.full((1, 1, 1), options.level), [np.ones((1, 1))] * 3, [(0, 1)] * 3)
    return Product(Outcome(f, {}, [("level", f"{options.level:g}")]))


@pytest.fixture(autouse=True)
def further_mode(tmp_path, monkeypatch):
    mode = Mode(
        "a constant",
        applies=lambda options: options.constant,
        run=constant,
        flags={"--constant": {"action": "store_true"}, "--level": {"type": float}},
        refuses={"--save": "cannot keep a constant"},
    )
    monkeypatch.setattr(shell, "MODES", (mode, *shell.MODES))
    monkeypatch.chdir(tmp_path)


def test_a_further_mode_gets_the_shared_outputs(capsys):
    assert shell.main(["--constant", "--level", "2", "--units", "V", "--map", "a.dx"]) == 0
    assert "level        2" in capsys.readouterr().out
    np.testing.assert_allclose(ct.read_grid("a.dx")[0], np.full((3, 3, 3), 2 * ct.units.VOLT))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--level 0", "--level is for a constant, and not for point charges"),
        ("--constant --save a.npz", "--save cannot keep a constant"),
        ("a.dx --kernel coulomb", "--kernel is for charges"),
        ("a.dx --periodic", "--periodic is for charges"),
    ],
)
def test_no_flag_is_passed_over(arguments, message, capsys):
    ct.write_grid("a.dx", np.ones((2, 2, 2)), [[0, 1]] * 3)
    assert shell.main(arguments.split()) == 2
    assert message in capsys.readouterr().err
