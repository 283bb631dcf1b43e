"""Time, memory, and tables of them."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence

Task = Callable[[], object]


def once(task: Task) -> float:
    """Seconds for one call."""
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def best_times(*tasks: Task, rounds: int = 10, spell: float = 0.1) -> list[float]:
    """Each task's fastest call. They take turns, so that a slow spell of the machine hits all."""
    best = [float("inf")] * len(tasks)
    for _ in range(rounds):
        for index, task in enumerate(tasks):
            end = time.perf_counter() + spell
            best[index] = min(best[index], once(task))
            while time.perf_counter() < end:
                best[index] = min(best[index], once(task))
    return best


def best_cpu_times(*tasks: Task, rounds: int = 3) -> list[float]:
    """Return the least CPU time of each task in seconds, over rounds in which they take turns."""
    best = [float("inf")] * len(tasks)
    for _ in range(rounds):
        for index, task in enumerate(tasks):
            start = time.process_time()
            task()
            best[index] = min(best[index], time.process_time() - start)
    return best


def allocated(task: Task) -> int:
    """The peak of the bytes that a call allocates, arrays included."""
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def process_memory(code: str) -> float:
    """The peak resident GB of a fresh Python that runs this, with the package's names imported."""
    # Linux's ru_maxrss starts from the parent's peak, so there the status file is read instead.
    report = (
        "print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
        if sys.platform == "linux"
        else "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)"
    )
    script = f"import re, numpy as np\nfrom moire_relax import *\n{code}\n{report}"
    return float(subprocess.check_output([sys.executable, "-c", script]).split()[-1]) * 1024 / 1e9


def duration(seconds: float) -> str:
    """Return a time with three digits, in the unit that suits it."""
    if seconds >= 0.9995:
        return f"{seconds:.3g} s"
    if seconds >= 1e-3:
        return f"{1e3 * seconds:.3g} ms"
    return f"{1e6 * seconds:.3g} µs"


def target(bound: str, met: bool) -> str:
    """A target, marked if it is missed."""
    return bound if met else f"{bound}: MISSED"


def table(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (titles, *rows)]
    rule = "|" + "|".join("---" for _ in titles) + "|"
    return "\n".join([lines[0], rule, *lines[1:]])
