"""The addresses that Dask gives itself.

Left alone, Dask finds its own by asking for a route to a public host, and warns on a node that has none.
"""

import ipaddress
import socket
from contextlib import suppress
from typing import Any

import psutil
from distributed import Scheduler
from distributed.comm import inproc

LOOPBACK = "127.0.0.1"


def own_address() -> str:
    """The IPv4 address at which other hosts are likeliest to reach this one.

    That is the address of its name, by which the batch system knows it, or else that of its first network.
    """
    states = psutil.net_if_stats()
    addresses = [
        link.address
        for name, links in psutil.net_if_addrs().items()
        for link in links
        if link.family == socket.AF_INET and name in states and states[name].isup
    ]
    parsed = [ipaddress.ip_address(address) for address in addresses]
    usable = [str(address) for address in parsed if not (address.is_loopback or address.is_link_local)]
    if len(usable) > 1:
        with suppress(OSError):
            named = socket.gethostbyname_ex(socket.gethostname())[2]
            usable.sort(key=lambda address: address not in named)
    return usable[0] if usable else LOOPBACK


class ReachableScheduler(Scheduler):
    """A scheduler that, when it listens on every network, tells its workers to call `own_address`."""

    async def listen(self, *arguments: Any, **options: Any) -> None:
        """See `distributed.core.Server`."""
        await super().listen(*arguments, default_host=own_address(), **options)


def name_threads_by_loopback() -> None:
    """Workers that are threads use no network, yet Dask puts an IP address into their names."""
    # An address that the caller's own cluster is using must stay.
    inproc.global_manager._ip = inproc.global_manager._ip or LOOPBACK
