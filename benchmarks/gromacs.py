"""GROMACS on the job of ``periodic.py``: PME forces on charges with no other interaction.

GROMACS is a program and not a library, so it cannot be timed call by call. It runs a number of
steps in which the atoms stand still, and the time of a step is taken from its own log, which
leaves out the start and the writing of files.
"""

import math
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import fairness
import numpy as np
import periodic
from measure import Result, Skipped, timed

import jaxchebtuck as ct

ANGSTROM_PER_NM = 10
#: Of which the second half is timed.
STEPS = 60
#: In atomic mass units: so heavy that no position changes by a bit.
MASS = 1e20


class Setting(NamedTuple):
    """The cutoff in Å, the points along an edge, the splines' order, and erfc at the cutoff."""

    cutoff: float
    points: int
    order: int
    rtol: float


# For each mesh and order, the shortest cutoff that meets the error on DHFR, from a scan.
SETTINGS = [
    Setting(7.75, 64, 4, 1e-4),
    Setting(6.5, 80, 4, 1e-4),
    Setting(6.0, 96, 4, 1e-4),
    Setting(6.5, 64, 5, 1e-4),
    Setting(5.5, 80, 5, 5e-5),
]


def _topology(charges):
    atoms = "".join(f"{i} Q 1 ALL Q {i} {q:.8f}\n" for i, q in enumerate(charges.tolist(), 1))
    return (
        "[ defaults ]\n1 1\n"
        f"[ atomtypes ]\nQ {MASS} 0 A 0 0\n"
        "[ moleculetype ]\nALL 0\n"
        f"[ atoms ]\n{atoms}"
        "[ system ]\ncharges\n"
        "[ molecules ]\nALL 1\n"
    )


def _coordinates(job):
    """Return a GROMOS-96 file, which has nine decimals where a .gro file has three."""

    def row(vector):
        return "".join(f"{value / ANGSTROM_PER_NM:15.9f}" for value in vector.tolist()) + "\n"

    atoms = "".join(
        f"{1:5d} ALL   Q    {i:7d}{row(position)}" for i, position in enumerate(job.positions, 1)
    )
    return f"TITLE\ncharges\nEND\nPOSITION\n{atoms}END\nBOX\n{row(np.diag(job.cell))}END\n"


def _parameters(setting, search_every_step):
    cutoff = setting.cutoff / ANGSTROM_PER_NM
    values = {
        "nsteps": STEPS,
        "nstlist": 1 if search_every_step else 10 * STEPS,
        "verlet-buffer-tolerance": -1,  # atoms that stand still need no buffer
        "rlist": cutoff,
        "rvdw": cutoff,
        "rcoulomb": cutoff,
        "coulombtype": "PME",
        "ewald-rtol": setting.rtol,
        "pme-order": setting.order,
        **{f"fourier-n{axis}": setting.points for axis in "xyz"},
        "comm-mode": "none",
        "nstcalcenergy": 10 * STEPS,
        "nstenergy": 0,
        "nstlog": 0,
        "nstfout": 10 * STEPS,  # so only the forces of the first step are written
    }
    return "".join(f"{name} = {value}\n" for name, value in values.items())


class Runner:
    """GROMACS at its fastest setting that meets the error. It serves as a ``measure.Runner``."""

    def __init__(self, search_every_step):
        if shutil.which("gmx") is None:
            raise Skipped("GROMACS (gmx) is not installed")
        self._job = periodic.job("float32")
        self._search_every_step = search_every_step
        self._temporary = tempfile.TemporaryDirectory()
        self._folder = Path(self._temporary.name)
        (self._folder / "topol.top").write_text(_topology(self._job.charges))
        (self._folder / "conf.g96").write_text(_coordinates(self._job))

        times = {}
        for setting in SETTINGS:
            for stretch in periodic.STRETCHES:
                stretched = setting._replace(cutoff=stretch * setting.cutoff)
                if self._prepare(stretched) <= periodic.ERRORS["float32"]:
                    times[stretched] = min(self.take_turn(), self.take_turn())
                    break
        if not times:
            raise Skipped("none of GROMACS's settings meets the error")
        best = min(times, key=times.get)
        error, first = timed(lambda: self._prepare(best))
        simd = re.search(r"SIMD instructions: *(\S+)", self._log())[1]
        note = f"cutoff {best.cutoff:.3g}, {best.points}³, order {best.order}, {simd}"
        self.result = Result(math.inf, first, math.nan, error, note)

    def _gmx(self, *arguments):
        variables = os.environ | {"GMX_MAXBACKUP": "-1", "OMP_NUM_THREADS": str(fairness.cores())}
        done = subprocess.run(
            ["gmx", *arguments], cwd=self._folder, env=variables, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"gmx {arguments[0]} failed:\n{done.stderr[-2000:]}")

    def _mdrun(self, *arguments):
        self._gmx("mdrun", "-ntmpi", "1", "-nb", "cpu", "-notunepme", "-noconfout", *arguments)

    def _log(self):
        return (self._folder / "md.log").read_text()

    def _prepare(self, setting):
        """Make this setting the present one, and return the error of its forces."""
        (self._folder / "grompp.mdp").write_text(_parameters(setting, self._search_every_step))
        # It warns of a net charge, and that the centre of mass may drift.
        self._gmx("grompp", "-c", "conf.g96", "-maxwarn", "2")
        self._mdrun("-nsteps", "0")
        # The forces end the trajectory, as big-endian float32 in kJ/mol/nm.
        trajectory = (self._folder / "traj.trr").read_bytes()
        forces = np.frombuffer(trajectory[-4 * self._job.positions.size :], ">f4").reshape(-1, 3)
        return self._job.error(forces / (ANGSTROM_PER_NM * ct.units.KJ_PER_MOL))

    def take_turn(self):
        """Return the seconds of one step."""
        self._mdrun("-resethway")
        steps = int(re.search(r"^ *Force +\d+ +\d+ +(\d+)", self._log(), re.MULTILINE)[1])
        wall = float(re.search(r"^ *Time: +\S+ +(\S+)", self._log(), re.MULTILINE)[1])
        return wall / steps
