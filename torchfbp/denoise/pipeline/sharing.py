"""Sharing files among the processes of a `torchrun` launch.

Each process takes the next file from a counter in torchrun's store. No file is reserved for a
process, so none is missed if that process never asks for work, or sees different files.
"""

import hashlib
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

import torch.distributed as dist

_MAX_WAIT = 3600  # seconds; a process that was killed never reports that it is done
_TIMEOUT = timedelta(minutes=2)  # for connecting to the store


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


@contextmanager
def shared_indices(count: int, work: Iterable[str]) -> Iterator[Iterator[int]]:
    """Yield an iterator over range(`count`), shared among the processes with the same `work`.

    The block ends when every process has finished, since torchrun stops all when one fails.
    """
    if not under_torchrun():
        yield iter(range(count))
        return
    try:
        store = _store()
        digest = hashlib.sha256("\n".join(work).encode(errors="replace")).hexdigest()
        # A process that is restarted for the same work gets a new counter.
        attempt = store.add(f"{digest}/attempts of {os.environ['RANK']}", 1)
        store.add("busy", 1)
        try:
            yield iter(lambda: min(store.add(f"{digest}/{attempt}", 1) - 1, count), count)
        finally:
            store.add("busy", -1)
    except dist.DistError as error:
        cause = str(error).partition("\n")[0]
        message = f"lost the connection to torchrun; --skip-existing resumes: {cause}"
        raise ConnectionError(message) from None
    _wait_for_the_others(store)


def _store() -> dist.Store:
    is_host = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True" and os.environ["RANK"] == "0"
    address = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
    store = dist.TCPStore(*address, is_master=is_host, timeout=_TIMEOUT, wait_for_workers=False)
    return dist.PrefixStore(f"torchfbp/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}", store)


def _wait_for_the_others(store: dist.Store) -> None:
    deadline = time.monotonic() + _MAX_WAIT
    with suppress(dist.DistError):  # the process that hosts the store may have exited first
        while store.add("busy", 0) and time.monotonic() < deadline:
            time.sleep(0.2)
