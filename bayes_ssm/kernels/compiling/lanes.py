"""Eight numbers as one value: an LLVM vector, or in the fall-back a tuple."""

from typing import TYPE_CHECKING

from .choice import USES_PRIVATE_PARTS
from .plain_lanes import LANES, TILE

if TYPE_CHECKING or not USES_PRIVATE_PARTS:
    from .plain_lanes import add_lanes, load, multiply, multiply_add, spread, store, transpose_tile
else:
    from .private.lanes import (
        add_lanes,
        load,
        multiply,
        multiply_add,
        spread,
        store,
        transpose_tile,
    )

__all__ = [
    "LANES",
    "TILE",
    "add_lanes",
    "load",
    "multiply",
    "multiply_add",
    "spread",
    "store",
    "transpose_tile",
]
