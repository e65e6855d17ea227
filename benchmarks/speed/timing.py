"""What the benchmarks share: CPU time on one thread, and a ratio beside its target."""

import time
from collections.abc import Callable

from threadpoolctl import threadpool_limits


def cpu_seconds(work: Callable[[], object], items: int = 1, *, rounds: int = 5, round_s: float = 0.2) -> float:
    """CPU seconds for each of the `items` that one call of `work` handles, in the best of `rounds`.

    A first call is not timed, as it may compile. A round repeats `work` until `round_s` have passed.
    """
    work()
    best = float("inf")
    with threadpool_limits(1):
        for _ in range(rounds):
            calls, start = 0, time.process_time()
            while (spent := time.process_time() - start) < round_s or not calls:
                work()
                calls += 1
            best = min(best, spent / calls / items)
    return best


def at_most(text: str, value: float, limit: float) -> bool:
    """Print a figure's description, and return whether it is within its limit."""
    print(f"{text} (target {limit:g}: {'met' if value <= limit else 'MISSED'})", flush=True)
    return value <= limit


def compare(work: str, ours_s: float, peer: str, peer_s: float, target: float | None = None) -> bool:
    """Print how many times faster we are than the peer, and return whether that reaches `target`, if there is one."""
    ratio = peer_s / ours_s
    met = target is None or ratio >= target
    verdict = "" if target is None else f" (target {target:g}: {'met' if met else 'MISSED'})"
    print(f"{work}: {ours_s * 1e6:,.2f} µs; {peer}: {peer_s * 1e6:,.2f} µs; ratio {ratio:,.1f}{verdict}", flush=True)
    return met
