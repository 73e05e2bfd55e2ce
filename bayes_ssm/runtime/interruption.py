"""Ctrl-C during sampling: stop every chain, and keep the draws so far.

Left alone, nutpie pads the shorter chains with NaN, and PyMC on one core starts the next chain.
"""

import multiprocessing
import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np
import xarray as xr

from .results import log

_NO_DRAWS = "sampling was interrupted before the first draw after tuning"


class _Listener:
    """Notes a SIGINT, which the samplers would swallow without a trace."""

    def __init__(
        self,
        handler: Callable[[int, FrameType | None], object],
        callback: Callable[..., None] | None,
    ) -> None:
        self.handler, self.callback, self.heard = handler, callback, False
        self.can_wait: bool | None = None

    def hear(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except KeyboardInterrupt:
            again, self.heard = self.heard, True
            if again or not self.can_wait:
                raise

    def after_draw(self, **draw: object) -> None:
        if self.can_wait is None:
            # Compiled code must not be left halfway. Workers, though, die of the signal at once.
            self.can_wait = not multiprocessing.active_children()
        if self.callback is not None:
            self.callback(**draw)
        if self.heard:
            raise KeyboardInterrupt


def keeping_draws[T](
    sampler: Callable[..., T], has_callback: bool, /, **options: Any
) -> T | xr.DataTree:
    """Call a sampler. After Ctrl-C, return its draws so far, with ``attrs["interrupted"]``.

    ``has_callback`` says that it runs PyMC's step methods; a callback would rule out nutpie.
    """
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        return sampler(**options)
    listener = _Listener(handler, options.get("callback"))
    if has_callback:
        options["callback"] = listener.after_draw
    signal.signal(signal.SIGINT, listener.hear)
    try:
        result = sampler(**options)
    except Exception as error:
        if listener.heard:
            raise KeyboardInterrupt(_NO_DRAWS) from error
        raise
    finally:
        signal.signal(signal.SIGINT, handler)
    return finished_draws(result) if listener.heard and isinstance(result, xr.DataTree) else result


def finished_draws(idata: xr.DataTree) -> xr.DataTree:
    """Cut the chains to one length, leaving out the shortest if that keeps more draws."""
    if "posterior" not in idata.children or not idata["posterior"].sizes.get("draw"):
        raise KeyboardInterrupt(_NO_DRAWS)
    if "sample_stats" in idata.children and "logp" in idata["sample_stats"]:  # from nutpie
        lengths = idata["sample_stats"].to_dataset()["logp"].count("draw").values
        length = max(lengths, key=lambda length: length * (lengths >= length).sum())
        idata = idata.isel(chain=np.flatnonzero(lengths >= length))
        for name in ("posterior", "sample_stats", "unconstrained_posterior", "log_likelihood"):
            if name in idata.children:
                idata[name] = idata[name].to_dataset().isel(draw=slice(length))
    sizes = idata["posterior"].sizes
    idata.attrs["interrupted"] = kept = f"{sizes['draw']} draw(s) in {sizes['chain']} chain(s)"
    log.warning("Sampling was interrupted; the result holds %s.", kept)
    return idata
