"""Signs of long work: a bar that appears only once it is due, and a notice of compiling."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from bayes_ssm.kernels.compiling import on_compile

_PATIENCE = 2.0  # seconds


@contextmanager
def progress(
    description: str, total: int | None, show: bool = True
) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each unit of work. ``total`` is None if it is not known."""
    bar = Progress(console=Console(stderr=True), transient=True)
    task, began = bar.add_task(description, total=total), time.monotonic()

    def advance() -> None:
        bar.advance(task)
        if show and not bar.live.is_started and time.monotonic() - began > _PATIENCE:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()


class _CompileNotice:
    """Say, once in a process, that a kernel was not in the cache."""

    def __init__(self) -> None:
        self._is_due, self._is_hidden = True, False

    def announce(self, module: str) -> None:
        """Take note that a function of this module is being compiled."""
        if self._is_due and not self._is_hidden and module.startswith("bayes_ssm.kernels."):
            self._is_due = False
            logging.getLogger("bayes_ssm").warning(
                "Compiling bayes-ssm's kernels, which can take half a minute. They are then cached."
            )

    @contextmanager
    def hidden(self, hide: bool) -> Iterator[None]:
        """Keep quiet within this block, if ``hide`` is true."""
        before, self._is_hidden = self._is_hidden, hide
        try:
            yield
        finally:
            self._is_hidden = before


compile_notice = _CompileNotice()
on_compile(compile_notice.announce)
