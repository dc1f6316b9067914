"""Time and memory of forces against the number of charges: in a cell, and beside a direct sum."""

import argparse

import free_space
import numpy as np
import periodic
from measure import machine, measure, print_table, seconds

FREE = (1000, 3000, 10_000, 100_000)
PERIODIC = (10_000, 100_000, 1_000_000)
COLUMNS = ["Charges", "Forces", "First call", "GB", "Error", "Plan"]


def line(count, found):
    times = seconds(found.warm), seconds(found.first)
    return [f"{count:,}", *times, f"{found.memory / 1e9:.2f}", f"{found.error:.0e}", found.note]


def in_free_space():
    for count in FREE:
        system = f"globule {count}"
        direct = measure(free_space.direct_forces, system).warm if count < 1e5 else None
        found = measure(free_space.sites, system, True)
        yield [*line(count, found), seconds(direct) if direct else "not run"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=["free", "periodic"])
    only = parser.parse_args().only
    print(machine())
    if only != "periodic":
        print_table([*COLUMNS, "Direct sum"], in_free_space())
    if only != "free":
        found = [measure(periodic.liquid, count) for count in PERIODIC]
        print_table(COLUMNS, map(line, PERIODIC, found))
        work = np.array(PERIODIC) * np.log(PERIODIC)
        growth = found[-1].warm / found[0].warm
        print(f"\nThe time grows {growth:.0f} times, and N log N {work[-1] / work[0]:.0f} times.")


if __name__ == "__main__":
    main()
