"""`python -m tests.benchmarks [GROUP ...]` prints the tables of docs/performance.md."""

import importlib
import sys

from tests.benchmarks.measure import SHARED

GROUPS = [
    "paper",
    "tuning",
    "verdicts",
    "rivals",
    "wide",
    "multinomial",
    "smoothing",
    "studies",
    "applications",
    "tracking",
    "em",
    "intervals",
    "scale",
    "reading",
    "cluster",
]
NEED_SHARED = {"paper", "tuning", "em", "smoothing", "studies", "tracking", "applications"}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"no group {min(unknown)}; the groups are {', '.join(GROUPS)}")
    for group in sys.argv[1:] or GROUPS:
        if group in NEED_SHARED and not SHARED.is_dir():
            print(f"Skipped {group}: the real data in ../shared is absent.\n")
            continue
        print(f"| {group} | measured |\n| --- | --- |")
        for case, figure in importlib.import_module(f"tests.benchmarks.{group}").rows():
            print(f"| {case} | {figure} |", flush=True)
        print()
