"""Timing and reporting shared by the benchmarks."""

import time
from collections.abc import Callable, Mapping

# What has been printed, as (label, figure, verdict), for the table of all.py.
ROWS: list[tuple[str, str, str]] = []


def best_times(
    tasks: Mapping[str, Callable[[], object]], repeats: int, clock=time.perf_counter
) -> dict[str, float]:
    """Return each task's fastest time in seconds, taking turns so that all meet the same load."""
    best = dict.fromkeys(tasks, float("inf"))
    for _ in range(repeats):
        for name, task in tasks.items():
            start = clock()
            task()
            best[name] = min(best[name], clock() - start)
    return best


def note(*parts: object) -> None:
    """Print a line that says what the next ratios are about."""
    print(*parts)
    ROWS.append((" ".join(map(str, parts)).strip(), "", ""))


def report(
    label: str, ratio: float, *, at_most: float | None = None, at_least: float | None = None
) -> bool:
    """Print a ratio beside its target, and tell whether the target is met."""
    met = (at_most is None or ratio <= at_most) and (at_least is None or ratio >= at_least)
    limits = {"at most": at_most, "at least": at_least}
    target = ", ".join(f"{word} {limit:g}" for word, limit in limits.items() if limit is not None)
    verdict = f" (target {target}: {'met' if met else 'MISSED'})" if target else ""
    print(f"{label}: {ratio:.2f}{verdict}")
    ROWS.append((label.strip(), f"{ratio:,.{0 if ratio >= 100 else 2}f}", verdict.strip(" ()")))
    return met
