"""Solvation energies beside APBS: python benchmarks/solvent.py [peptide] [1fas] [achbp]

The call "matched" is a plan's energy at 0.5 Å and tol=1e-3. APBS has the quickest settings found
with about that error; --search prints such trials. The other calls have our defaults.
"""

import argparse
import itertools
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import systems
from measure import Runner, Skipped, machine, print_table, race, seconds

import jaxchebtuck as ct

#: The solvent of each case, and its energy in kJ/mol in the limit of a fine grid.
CASES = {
    "peptide": (ct.Solvent(ionic_strength=0), -1067.0),
    "1fas": (ct.Solvent(), -2650.0),
}
#: APBS's spacing in Å, its surface, and how it spreads the charges.
APBS_SETTINGS = {"peptide": (0.26, "smol", "spl2"), "1fas": (0.3, "smol", "spl2")}
#: The least room between the atoms' centres and APBS's boundary, in Å.
APBS_MARGIN = 4.0
PEPTIDE_RESIDUES = range(24, 30)
CALLS = ("matched", "energy", "gradients", "solvate")

APBS_BLOCK = """elec name {name}
  mg-manual dime {dime} grid {spacing} {spacing} {spacing} gcent {centre} mol 1 lpbe bcfl sdh
  {ions} pdie {solvent.interior} sdie {outside} srfm {surface} chgm {spreading}
  srad {probe} swin 0.3 sdens 10 temp {solvent.temperature} calcenergy total calcforce no
end
"""


def molecule(name):
    """Return the positions, charges and radii of a case."""
    path = systems.data_file(f"pqr/{'1fas' if name == 'peptide' else name}.pqr")
    atoms = [*ct.read_charges(path), ct.read_radii(path)]
    if name != "peptide":
        return atoms
    lines = [line for line in path.read_text().splitlines() if line.startswith(("ATOM", "HETATM"))]
    kept = [line[0] == "A" and int(line.split()[-6]) in PEPTIDE_RESIDUES for line in lines]
    return [array[kept] for array in atoms]


def apbs_energy(atoms, solvent, spacing, surface, spreading):
    """Return APBS's energy in the solvent less that in a uniform medium, in kJ/mol."""
    positions = atoms[0]
    # APBS lowers any other count to the form 32 k + 1, which would cut the box short.
    counts = 32 * np.ceil((np.ptp(positions, axis=0) + 2 * APBS_MARGIN) / spacing / 32) + 1
    shared = {
        "dime": " ".join(f"{count:.0f}" for count in counts),
        "centre": " ".join(map(str, (positions.min(0) + positions.max(0)) / 2)),
        "spacing": spacing,
        "solvent": solvent,
        "surface": surface,
        "spreading": spreading,
    }
    ion = f"conc {solvent.ionic_strength} radius {solvent.ion_radius}"
    ions = f"ion charge 1 {ion} ion charge -1 {ion}" if solvent.ionic_strength else ""
    wet = {"name": "wet", "ions": ions, "outside": solvent.dielectric, "probe": solvent.probe}
    dry = {"name": "dry", "ions": "", "outside": solvent.interior, "probe": 0}
    blocks = "".join(APBS_BLOCK.format(**shared, **own) for own in (wet, dry))
    script = f"read mol pqr atoms.pqr end\n{blocks}print elecEnergy wet - dry end\nquit\n"
    rows = (" ".join(f"{number:.4f}" for number in row) for row in np.column_stack(atoms))
    with tempfile.TemporaryDirectory() as folder:
        text = "".join(f"ATOM {serial} X MOL 1 {row}\n" for serial, row in enumerate(rows, 1))
        Path(folder, "atoms.pqr").write_text(text)
        Path(folder, "run.in").write_text(script)
        done = subprocess.run(["apbs", "run.in"], cwd=folder, capture_output=True, check=True)
    return float(re.search(rb"Global net ELEC energy = (\S+)", done.stdout)[1])


def apbs(name):
    atoms = molecule(name)
    solvent, limit = CASES[name]
    yield
    found = yield lambda: apbs_energy(atoms, solvent, *APBS_SETTINGS[name])
    yield abs(found / limit - 1), "{} Å, {}, {}".format(*APBS_SETTINGS[name])


def ours(name, call):
    """The eager ``solvate``, a plan's ``energy``, or that with its three ``gradients``."""
    x, q, r = molecule(name)
    solvent, limit = CASES[name]
    yield
    if call == "solvate":
        result = yield lambda: ct.solvate(x, q, r, solvent, progress=False)
        energy, spacing = result.energy, result.spacing
    else:
        settings = {"spacing": 0.5, "tol": 1e-3} if call == "matched" else {}
        plan = ct.solvent_plan(x, r, solvent, **settings)
        spacing = plan.spacing
        if call != "gradients":
            energy = yield lambda: plan.energy(x, q, r)
        else:
            gradients = jax.jit(jax.value_and_grad(plan.energy, (0, 1, 2)))
            energy, _ = yield lambda: gradients(x, q, r)
    yield abs(float(energy) * ct.units.KJ_PER_MOL / limit - 1), f"{spacing:.2f} Å"


def large():
    x, q, r = molecule("achbp")
    ct.set_memory_limit(8e9)
    yield
    result = yield lambda: ct.solvate(x, q, r, spacing=0.5, progress=False)
    yield np.nan, f"{float(result.energy) * ct.units.KJ_PER_MOL:.0f} kJ/mol"


def rows(name, calls):
    molecule(name)  # a missing file is skipped before any process starts
    results = race(*(Runner(ours, name, call) for call in calls))
    # APBS has nothing to warm up, so its one run is its time.
    peer = Runner(apbs, name).result if shutil.which("apbs") else None
    for call, own in zip(calls, results, strict=True):
        ratio = f"{peer.first / own.warm:.1f}" if peer else "-"
        yield name, call, own.note, f"{own.error:.2%}", seconds(own.warm), seconds(own.first), ratio
    if peer:
        yield name, "APBS", peer.note, f"{peer.error:.2%}", seconds(peer.first), "-", "-"
    else:
        yield name, "APBS", "skipped: apbs is not installed", *"----"


def trials(name):
    """Refine each of APBS's schemes until it is within 0.3% of the limit."""
    if not shutil.which("apbs"):
        raise Skipped("apbs is not installed")
    atoms = molecule(name)
    solvent, limit = CASES[name]
    for scheme in itertools.product(("smol", "mol"), ("spl0", "spl2")):
        for spacing in (0.5, 0.4, 0.35, 0.3, 0.27, 0.24, 0.21):
            start = time.perf_counter()
            error = apbs_energy(atoms, solvent, spacing, *scheme) / limit - 1
            yield name, *scheme, spacing, f"{error:+.2%}", seconds(time.perf_counter() - start)
            if abs(error) <= 0.003:
                break


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "achbp"])
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=CALLS)
    parser.add_argument("--search", action="store_true")
    options = parser.parse_args()
    print(machine())
    for name in options.cases:
        try:
            if name == "achbp":
                molecule(name)
                result = Runner(large).result
                memory = f"{result.memory / 1e9:.1f} GB"
                print(f"\nachbp at 0.5 Å: {result.note}, {seconds(result.first)} cold, {memory}")
            elif options.search:
                print_table(["Case", "srfm", "chgm", "Spacing", "Error", "Time"], trials(name))
            else:
                header = ["Case", "Call", "Grid", "Error", "Warm", "Cold", "APBS over ours"]
                print_table(header, rows(name, options.calls))
        except Skipped as reason:
            print(f"\n{name} skipped: {reason}")


if __name__ == "__main__":
    main()
