"""Decide, once in a process, whether to compile with private parts of numba and LLVM."""

import logging

import numba

# The newest numba on which `private` has been tested. pyproject.toml has the same cap.
NEWEST_NUMBA = (0, 68)


def _obstacle() -> str | None:
    """Return why the private parts cannot be used, or None if they can."""
    if numba.version_info.short > NEWEST_NUMBA:
        return "it is newer than any that has been tested"
    try:
        from .private.requirements import check_requirements

        check_requirements()
    except Exception as error:  # there is no telling how a changed part will fail
        return f"{type(error).__name__}: {error}"
    return None


def _choose() -> bool:
    """Say whether to use the private parts, and log the reason if not."""
    log = logging.getLogger("bayes_ssm")
    if numba.config.DISABLE_JIT:
        log.warning(
            "NUMBA_DISABLE_JIT is set, so bayes-ssm's kernels run as Python, very slowly, and "
            "PyTensor does not use numba by default."
        )
        return False
    obstacle = _obstacle()
    if obstacle is not None:
        log.warning(
            "bayes-ssm cannot use its fast way of compiling with numba %s (%s). Its kernels will "
            "be slower, and compiled anew in each process. It is tested with numba %d.%d.",
            numba.__version__,
            obstacle,
            *NEWEST_NUMBA,
        )
    return obstacle is None


USES_PRIVATE_PARTS = _choose()
