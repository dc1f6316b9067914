"""Time and memory of forces against the number of charges, beside a direct sum."""

import contenders as jobs
import numpy as np
from measure import machine, measure, print_table, seconds

COUNTS = (1000, 2000, 3000, 5000, 10_000, 100_000)


def main():
    print(machine())
    ours = [measure(jobs.sites, f"globule {count}", True) for count in COUNTS]
    direct = [measure(jobs.direct_forces, f"globule {count}").warm for count in COUNTS[:-1]]
    print_table(
        ["Charges", "Route", "Forces", "First call", "GB", "Error", "Direct sum"],
        [
            [
                f"{n:,}",
                r.note,
                seconds(r.warm),
                seconds(r.first),
                f"{r.memory / 1e9:.2f}",
                f"{r.error:.0e}",
                d,
            ]
            for n, r, d in zip(COUNTS, ours, [*map(seconds, direct), "not run"], strict=True)
        ],
    )
    exponent = np.log10(ours[-1].warm / ours[-2].warm)
    print(f"\nFrom 1e4 to 1e5 charges, the time grows like N^{exponent:.2f}.")
    trials = zip(COUNTS, ours, direct, strict=False)
    wins = [n for n, r, d in trials if r.note.startswith("tensor") and r.warm < d]
    print(f"The tensor route first beats the direct sum at {min(wins, default='no size tried')}.")


if __name__ == "__main__":
    main()
