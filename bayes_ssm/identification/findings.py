"""What the search finds for one output. It is kept, since building, describing and sampling ask."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.box_jenkins import Record
from ..kernels.box_jenkins_chain import Mixture
from ..kernels.box_jenkins_mode import Target
from ..kernels.compiler import Mask
from .growth import grown
from .mixture import component_at
from .outliers import find_outliers, without
from .priors import Prior
from .search import Mode, Search

_KEPT, _ROUNDS = 8, 4


class Findings(NamedTuple):
    """The posterior's density, its likeliest structure at the mode, and a mixture close to it."""

    target: Target
    best: Mode
    mixture: Mixture


_known: OrderedDict[bytes, Findings] = OrderedDict()


def findings_for(record: Record, prior: Prior, advance: Callable[[], None]) -> Findings:
    """Search the structures. The result depends on nothing but the record and the prior."""
    arrays = [np.asarray(part) for part in (*record, *prior)]
    digest = hashlib.sha256(repr([array.shape for array in arrays]).encode())
    for array in arrays:
        digest.update(array.tobytes())
    key = digest.digest()
    found = _known.pop(key, None)
    if found is None:
        search = Search(record, prior, advance)
        modes = search.run()
        components = [component_at(search.target, mode) for mode in modes]
        found = Findings(search.target, modes[0], grown(search.target, prior, components, advance))
    _known[key] = found
    if len(_known) > _KEPT:
        _known.popitem(last=False)
    return found


def outliers_of(record: Record, prior: Prior, advance: Callable[[], None]) -> Mask:
    """Fit and look for outliers in turn, until a fit without them finds the same ones."""
    dropped = np.zeros(len(record.y), bool)
    for _ in range(_ROUNDS):
        best = findings_for(without(record, dropped), prior, advance).best
        before, dropped = dropped, find_outliers(record, best, dropped)
        if np.array_equal(before, dropped):
            break
    return dropped
