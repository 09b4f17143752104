"""How often the error bar of `find_blowup` holds the true time, on collapses drawn at random."""

import sys
from concurrent.futures import ThreadPoolExecutor

from harness import Result, Target, measure, table, targets

# The estimate's constants were chosen on the seeds below 100.
SEEDS = {1e-2: range(100, 124), 1e-3: range(124, 132)}
GROWTH = {"peak": 1e10}  # what is left after it is below 1e-4 of the time


def report(quick: bool) -> None:
    """Print each search, with its true error as a share of its bar. Two run at once."""
    plan = [(seed, rtol) for rtol, seeds in SEEDS.items() for seed in seeds]
    plan = [(2, 0.05)] if quick else plan
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(search, *zip(*plan, strict=True)))
    table(
        ["seed", "rtol", "case", "runs", "converged", "bar / time", "true error / bar"],
        [[*key, *row(found)] for key, found in zip(plan, results, strict=True)],
    )
    worst = max(abs(miss(found)) for found in results)
    targets([Target("the largest true error over its bar", worst, at_most=1)])


def search(seed: int, rtol: float) -> Result:
    """One search, which is also reported as it ends."""
    found = measure("collapse.search", case=seed, rtol=rtol, **GROWTH)
    print(seed, rtol, *row(found), found["runs"], sep=" | ", file=sys.stderr, flush=True)
    return found


def row(found: Result) -> list[object]:
    """One search's line of the table."""
    bar = found["error"] / found["truth"]
    return [found["name"], len(found["runs"]), found["converged"], bar, miss(found)]


def miss(found: Result) -> float:
    """The true error as a share of the bar; infinite if no blow-up was found."""
    return (found["time"] - found["truth"]) / found["error"] if found["time"] else float("inf")
