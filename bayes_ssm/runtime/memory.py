"""Refuse a request that cannot fit in memory, before the system kills the process for it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# A request for fewer bytes than this is not worth asking the system about.
_SMALL = 2**26
# Building a system, and one filter step, each hold about this many square matrices.
_SQUARES = 12

FEWER_STATES = (
    "use fewer states, as a long season does with the trigonometric form and a few harmonics"
)
FEWER_DRAWS = "use fewer draws, as in idata.isel(draw=slice(None, None, 10))"


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limit of each control group that holds this process, as a container does."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


def free_bytes() -> int:
    """Return how much more memory this process can take without swapping."""
    process = psutil.Process()
    held = process.memory_info()
    rooms = [psutil.virtual_memory().available, *(limit - held.rss for limit in cgroup_limits())]
    if hasattr(process, "rlimit"):  # ulimit -v
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            rooms.append(limit - held.vms)
    return max(0, min(rooms))


def require_memory(numbers: float, what: str, way_out: str) -> None:
    """Raise a ``MemoryError`` unless there is room for this many 8-byte numbers."""
    size = 8 * numbers
    if size <= _SMALL:
        return
    free = free_bytes()
    if size > free:
        raise MemoryError(
            f"{what} would need {_in_units(size)} of memory, but {_in_units(free)} is free: "
            f"{way_out}"
        )


def require_states(states: float, outputs: int = 1) -> None:
    """Check that there is room for the matrices of a system."""
    what, way_out = f"a system of {states:,.0f} states", FEWER_STATES
    if outputs > states:
        what, way_out = f"a system of {outputs:,} outputs", "does time run along the first axis?"
    require_memory(_SQUARES * float(states + outputs) ** 2, what, way_out)


def require_particles(particles: int, numbers: int, steps: int = 1) -> None:
    """Check that there is room for this many numbers for each particle at each time."""
    what, way_out = f"{particles:,} particles", "use fewer particles"
    if steps > 1:
        what += f" over {steps:,} times"
        way_out += ", or a filter, which keeps no history"
    require_memory(int(particles) * int(numbers) * int(steps), what, way_out)


def trace_numbers(steps: int, states: int, outputs: int, diffuse: int, covariances: bool) -> int:
    """Return the size of the filter's trace for a backward pass, whose rows are padded to 8."""
    n, joint, k = ((count + 7) // 8 * 8 for count in (states, states + outputs, diffuse))
    each_time = 1 + outputs * (joint + k + 2)
    if covariances:
        each_time += states * (1 + n + k)
    return steps * each_time


def _in_units(size: float) -> str:
    for unit in ("MB", "GB", "TB"):
        value = size / 1e6
        if value < 999.5:
            return f"{value:.3g} {unit}"
        size /= 1000
    return f"{value:,.0f} TB"
