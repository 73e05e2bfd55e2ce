"""Let threads take turns at PyTensor, which is not safe for two at once.

Compiling changes global settings and then restores them, and a compiled function keeps its inputs
in storage of its own. So whatever compiles or calls a graph does it within `turn`. The threads that
a verb starts handle only arrays, and must never ask for a turn: their parent may be holding it.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock

import pytensor

_lock = RLock()


@contextmanager
def turn() -> Iterator[None]:
    """Wait until no other thread is using PyTensor through this package."""
    with _lock:
        yield


@contextmanager
def in_double_precision() -> Iterator[None]:
    """Take a turn, and ignore ``floatX="float32"``: the kernels are double precision anyway."""
    with turn(), pytensor.config.change_flags(floatX="float64"):
        yield


@contextmanager
def repeatable() -> Iterator[None]:
    """Take a turn, and turn off fast-math, under which new and cached code round differently.

    A sampler magnifies that, so that its first run would differ from later ones with the same seed.
    """
    with turn(), pytensor.config.change_flags(numba__fastmath=False):
        yield


def _renew() -> None:
    """In a forked process, the thread that holds the lock may not exist."""
    global _lock
    _lock = RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
