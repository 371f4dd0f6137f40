"""Which device each thread or Dask worker computes on, and how much room it has there."""

import functools
import os
import socket
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax

from .storing import try_lock

_MOST_THREADS = 16
_THREADS_PER_CARD = 2  # One's chunk is in flight while the other's results are on the host.
_USUAL_MEMORY = 2**32  # Of an accelerator that does not tell.
_CLAIMING = threading.Lock()


class Hardware(NamedTuple):
    """The devices of a batch, as far as the size of its pieces depends on them."""

    threads: int
    memory: int | None = None  # The bytes of an accelerator for each thread, or None on a CPU.

    @classmethod
    def of(cls, device: Any, threads: int, devices: int = 1) -> "Hardware":
        """Of threads that share some devices like this one, which is as for `default_device`."""
        if device is None or isinstance(device, str):
            device = jax.local_devices(backend=device)[0]
        if device.platform == "cpu":
            return cls(threads)
        limit = (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
        return cls(threads, limit * devices // threads)

    @property
    def is_accelerator(self) -> bool:
        return self.memory is not None


def thread_devices() -> list[Any]:
    """A device for each thread. These small programs use one core each, so a CPU gets several."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        devices = jax.local_devices(backend=chosen)
    else:
        devices = [chosen]
    threads = _THREADS_PER_CARD
    if devices[0].platform == "cpu":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = min(cores or 1, _MOST_THREADS) if len(devices) == 1 else 1
    # With the caller's own setting, the threads share the caller's compiled programs.
    return (devices if len(devices) > 1 else [chosen]) * threads


@functools.cache
def _rank(directory: str) -> int:
    """The lowest number that no other worker of this machine holds, for the one with `directory`.

    A lock holds it until the process ends, so a worker that replaces a lost one takes its card.
    """
    rank = 0
    while True:
        lock = Path(directory).with_name(f"dme-jax-{socket.gethostname()}-{rank}.lock")
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        if try_lock(descriptor):
            return rank
        os.close(descriptor)
        rank += 1


def worker_device() -> Any:
    """This Dask worker's own device, where JAX would give all those of a machine its first."""
    from distributed import get_worker

    chosen, devices = jax.default_device.value, jax.local_devices()
    if chosen is not None or len(devices) == 1:
        return chosen
    with _CLAIMING:
        return devices[_rank(get_worker().local_directory) % len(devices)]
