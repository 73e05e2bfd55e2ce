"""What the search finds for one output. It is kept, since building, describing and sampling ask."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Mask
from bayes_ssm.kernels.box_jenkins.chain import Mixture
from bayes_ssm.kernels.box_jenkins.likelihood import OutputRecord
from bayes_ssm.kernels.box_jenkins.mode import StructureTarget
from bayes_ssm.kernels.box_jenkins.polynomials import LOG_SIGMA
from bayes_ssm.runtime.parallel import mapped

from .growth import grown
from .mixture import component_at
from .outliers import find_outliers, without
from .priors import Prior
from .window import Search, StructureMode

_KEPT, _ROUNDS = 8, 3


class Findings(NamedTuple):
    """The posterior's density, its likeliest structure at the mode, and a mixture close to it."""

    target: StructureTarget
    best: StructureMode
    mixture: Mixture


_modes: OrderedDict[bytes, list[StructureMode]] = OrderedDict()
_mixtures: OrderedDict[bytes, Mixture] = OrderedDict()


def _kept[T](
    store: OrderedDict[bytes, T], record: OutputRecord, prior: Prior, find: Callable[[], T]
) -> T:
    """Return what ``find`` gives, which must depend on nothing but the record and the prior."""
    arrays = [np.asarray(part) for part in (*record, *prior)]
    digest = hashlib.sha256(repr([array.shape for array in arrays]).encode())
    for array in arrays:
        digest.update(array.tobytes())
    found = store.pop(digest.digest(), None)
    store[digest.digest()] = found = find() if found is None else found
    if len(store) > _KEPT:
        store.popitem(last=False)
    return found


def _window(record: OutputRecord, prior: Prior, advance: Callable[[], None]) -> list[StructureMode]:
    return _kept(_modes, record, prior, Search(record, prior, advance).run)


def findings_for(record: OutputRecord, prior: Prior, advance: Callable[[], None]) -> Findings:
    """Search the structures, and fit a mixture to the posterior over those in the window."""
    target, modes = StructureTarget(record, prior.mean, prior.sd), _window(record, prior, advance)

    def mixture() -> Mixture:
        return grown(target, prior, mapped(lambda x: component_at(target, x), modes), advance)

    return Findings(target, modes[0], _kept(_mixtures, record, prior, mixture))


def outliers_of(record: OutputRecord, prior: Prior, advance: Callable[[], None]) -> Mask:
    """Fit and look for outliers in turn. A new search follows only if σ has fallen clearly."""
    dropped = np.zeros(len(record.y), bool)
    for _ in range(_ROUNDS):
        mode = searched = _window(without(record, dropped), prior, advance)[0]
        for _ in range(_ROUNDS):
            before, dropped = dropped, find_outliers(record, mode, dropped)
            if np.array_equal(before, dropped):
                break
            again = Search(without(record, dropped), prior, advance)
            [mode] = again.fit([(mode.structure, [mode.theta])]) or [mode]
        if mode.theta[LOG_SIGMA] > searched.theta[LOG_SIGMA] - 0.2:
            break
    return dropped
