"""Time things against each other."""

import statistics
import time
from collections.abc import Callable, Mapping


def seconds_per_call(
    calls: Mapping[str, Callable[[], object]], rounds: int = 7, span: float = 0.2
) -> dict[str, float]:
    """Medians over rounds in which the calls take turns, so that they meet the same machine."""
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        call()
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(0.02)  # lets the previous one's worker threads stop spinning
            count, began = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - began) < span:
                call()
                count += 1
            samples[name].append(elapsed / count)
    return {name: statistics.median(values) for name, values in samples.items()}
