"""Run the notebooks, and fail if a cell does. With --write, keep their outputs."""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path: Path, write: bool) -> None:
    notebook, start = nbformat.read(path, 4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=300, resources=resources, record_timing=False).execute()
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if write:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    paths = options.paths or sorted(Path(__file__).parent.parent.glob("notebooks/*.ipynb"))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, paths, [options.write] * len(paths)))
