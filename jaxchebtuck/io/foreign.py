"""Formats that are not read here: how to know them, and which library reads them."""

import re
from typing import NamedTuple


class Foreign(NamedTuple):
    """A format's name, with its article, and the library that reads it."""

    name: str
    library: str

    @property
    def refusal(self) -> str:
        """The message for a file of this format."""
        return (
            f"this is {self.name}, which is not read here; read it with {self.library}, and pass "
            "the arrays (docs/files.md has recipes)."
        )


_MRC = Foreign("an MRC or CCP4 map", "GridDataFormats")
_GROMACS_RUN = Foreign("a GROMACS run input or trajectory", "MDAnalysis")
_XSF = Foreign("an XSF file", "ASE")
_SHEET = Foreign("a spreadsheet", "pandas (or save it as CSV)")

#: Patterns of a file's first bytes.
_BINARY = {
    rb"\x93NUMPY": Foreign("a NumPy .npy array", "numpy.load"),
    rb"PK\x03\x04.{26}format\.npy": Foreign("a saved object", "jaxchebtuck.load"),
    rb"PK\x03\x04.{26}[\w -]+\.npy": Foreign("a NumPy .npz (zip) archive", "numpy.load"),
    rb"\x89HDF": Foreign("an HDF5 file", "h5py, or MDAnalysis for H5MD"),
    rb"CDF[\x01\x02\x05]": Foreign("a NetCDF file", "MDAnalysis or ParmEd"),
    rb".{4,8}CORD.*\0": Foreign("a DCD trajectory", "MDAnalysis"),
    rb"\0\0\x07[\xc9\xcb]|\0\0\0.\0\0\0.VERSION": _GROMACS_RUN,
    rb"(- of Ulm|AFFormat)ASE": Foreign("an ASE trajectory", "ASE"),
    rb"MATLAB \d\.\d MAT": Foreign("a MATLAB file", "scipy.io.loadmat"),
    rb"\xd0\xcf\x11\xe0": _SHEET,
    rb"(?=.{0,15}\0).{208}MAP[ \0]": _MRC,
}
#: For binary files with no mark of their own.
_BINARY_SUFFIXES = {
    **dict.fromkeys(("mrc", "ccp4", "map"), _MRC),
    **dict.fromkeys(("xlsx", "ods"), _SHEET),
    "plt": Foreign("a gOpenMol map", "GridDataFormats"),
    "tpr": _GROMACS_RUN,
}

_REAL = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_VECTOR = rf" *{_REAL} +{_REAL} +{_REAL} *\n"
#: Patterns of a file's first lines, in which tabs have become spaces.
_TEXT = {
    r"^ITEM: (TIMESTEP|NUMBER OF ATOMS)": Foreign("a LAMMPS dump", "ASE or MDAnalysis"),
    r"^ *\d+ +atom types\b|^ *\S+ +\S+ +xlo +xhi": Foreign(
        "a LAMMPS data file", "ASE or MDAnalysis"
    ),
    r"^ *\d+ +!N(TITLE|ATOM)": Foreign("a CHARMM or NAMD PSF topology", "ParmEd or MDAnalysis"),
    r"\A#\$magres": Foreign("a magres file", "ASE"),
    r"^%FLAG +(C?TITLE|POINTERS)": Foreign("an Amber prmtop topology", "ParmEd or MDAnalysis"),
    r"^ *\[ *(moleculetype|atoms|atomtypes|defaults|molecules) *\]|^#include .*\.itp\b": Foreign(
        "a GROMACS topology", "ParmEd or MDAnalysis"
    ),
    r"\A.*\n *\d+ *\n[ \d]{4}\d[^.\n]{4,14}\d(( +-?\d+\.\d{3,}){3}){1,2} *$": Foreign(
        "a GROMACS .gro file, in nm and with no charges", "MDAnalysis or ParmEd, with its topology"
    ),
    r"\A(.*\n){3}[ \d]{6}.*V[23]000|^M  END *$": Foreign("an SDF or MOL file", "ASE or RDKit"),
    r"^ *_(atom_site|cell|entry|audit|chem_comp)[._]\w": Foreign(
        "a CIF or mmCIF file", "ASE or ParmEd"
    ),
    rf"\A.*\n *{_REAL} *\n({_VECTOR}){{3}}(.*\n){{1,3}} *(?i:direct|cart)": Foreign(
        "a VASP file (POSCAR, CHGCAR or LOCPOT)", "ASE"
    ),
    r"^ *(PRIMVEC|PRIMCOORD|BEGIN_BLOCK_DATAGRID\w*)\b": _XSF,
    r"^ *ATOMS *\n *([A-Z][a-z]?|[1-9]\d?)( +-?\d+\.\d+){3} *$": _XSF,
    r"\A(\*.*\n)+ *\d+( +EXT)? *\n *\d+ +\d+ +[A-Z]": Foreign(
        "a CHARMM coordinate file", "ParmEd or MDAnalysis, with its PSF"
    ),
    r"\A.*\n *\d+( +\S+)? *\n([ \d-]{4}\.\d{7}){6}$": Foreign(
        "an Amber coordinate file", "ParmEd or MDAnalysis, with its prmtop"
    ),
    r"^\$(coord|point_charges)\b": Foreign("a Turbomole file, in bohr", "ASE or numpy.loadtxt"),
    r"^%(?i:chk|nprocshared|mem)=": Foreign("a Gaussian input file", "ASE"),
    rf"^ *(lattice_vector|atom_frac) +[-\d]|^atom( +{_REAL}){{3}} +[A-Z][a-z]? *$": Foreign(
        "an FHI-aims geometry", "ASE"
    ),
    r"^ *(?i:%block +(lattice|positions)_)": Foreign("a CASTEP or ONETEP cell", "ASE"),
    r"^ *(?i:&system *$|atomic_species *$)": Foreign("a Quantum ESPRESSO input file", "ASE"),
    r"\A!BIOSYM archive": Foreign("a Materials Studio .car or .arc file", "ASE"),
    r"\A *\d+ +[CSF] *\n( *[A-Z][a-z]?)+ *\n *1 +\d+ ": Foreign("a DFTB+ .gen file", "ASE"),
    r"^END *\nPOSITION(RED)? *$": Foreign("a GROMOS .g96 file, in nm", "ASE"),
    r"\ACHARGE .*\nFormula:": Foreign("an Antechamber file", "antechamber, to write MOL2"),
    r"^Number of atoms +I +\d": Foreign("a Gaussian checkpoint (fchk)", "cclib or IOData"),
    r"^ *\[(?i:molden format)\]": Foreign("a Molden file", "IOData"),
    r"^GRID_PARAMETER_FILE ": Foreign("an AutoDock map", "numpy.loadtxt, past its six lines"),
    r"^ *<(ForceField|System|State)\b": Foreign("an OpenMM XML file", "OpenMM or ParmEd"),
}
_SEARCHED_LINES = 1000
_TEXT_PATTERNS = {re.compile(pattern, re.MULTILINE): kind for pattern, kind in _TEXT.items()}


def binary_format(start: bytes, suffix: str) -> Foreign | None:
    """Return the binary format that these first bytes belong to, if it is known."""
    for pattern, kind in _BINARY.items():
        if re.match(pattern, start, re.DOTALL):
            return kind
    return _BINARY_SUFFIXES.get(suffix) if b"\0\0" in start else None


def text_format(lines: list[str]) -> Foreign | None:
    """Return the text format that these first lines belong to, if it is known."""
    text = "".join(line.replace("\t", " ") + "\n" for line in lines[:_SEARCHED_LINES])
    return next((kind for mark, kind in _TEXT_PATTERNS.items() if mark.search(text)), None)
