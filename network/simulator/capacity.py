"""Whether a network fits in this machine's memory."""

from dynalyze.errors import DynalyzeError

_SURELY_FREE = 2**28  # bytes, below which it is not worth the time to ask


def free_memory() -> int:
    """The bytes that this process can still take, within the limits of a container or a batch job."""
    import psutil
    from distributed.system import memory_limit

    used = psutil.Process().memory_info()
    free = min(psutil.virtual_memory().available, memory_limit() - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (addresses := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, addresses - used.vms)
    return max(free, 0)


def require_memory(needed: float, what: str) -> None:
    """Refuse to build what would not fit."""
    if needed > _SURELY_FREE and needed > (free := free_memory()):
        raise DynalyzeError(
            f"{what} would need about {needed / 2**30:.3g} GiB of memory, and {free / 2**30:.3g} GiB is free."
        )
