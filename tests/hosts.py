"""Separate hosts on one machine: private namespaces, joined by a switch that slows and cuts their links.

Each host has its own name, network and scratch folder, and no route but to the others. The machine's own network is
left alone. The switch is a thread that passes packets between TUN devices, because many kernels lack netem.
"""

import fcntl
import heapq
import math
import os
import select
import shutil
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

import pytest

REFUSED = "The kernel refuses a private network"
INTERFACE = "ib0"
BYTES_PER_SECOND, DELAY_SECONDS = 1e9 / 8, 1e-3
_MTU = 65520
"""That of InfiniBand. With Ethernet's, the switch could not keep up."""
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
_NAMESPACES = ["--user", "--net", "--uts", "--mount"]


def _be_a_host(name, number, folder, channel):
    """Runs in the new namespaces. It hands its link to the switch, and holds them until the test has gone."""
    assert len(Path("/proc/net/route").read_text().splitlines()) <= 1, "this is not a new network"
    link = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(link, _TUNSETIFF, struct.pack("16sH22x", INTERFACE.encode(), _TUN_WITHOUT_HEADER))
    socket.sethostname(name)
    for command in (
        ["ip", "link", "set", "lo", "up"],
        f"ip link set {INTERFACE} mtu {_MTU} up".split(),
        f"ip address add 198.51.100.{number}/24 dev {INTERFACE}".split(),
        # As at many sites, the host's name belongs to a network that the others cannot reach.
        ["ip", "tuntap", "add", "eth0", "mode", "tun"],
        f"ip address add 203.0.113.{number}/32 dev eth0".split(),
        ["ip", "link", "set", "eth0", "up"],
        ["mount", "--bind", f"{folder}/names", "/etc/hosts"],
        ["mount", "-t", "tmpfs", "scratch", f"{folder}/scratch"],
    ):
        subprocess.run(command, check=True, env={"PATH": _PATH})
    with socket.socket(fileno=int(channel)) as test:
        socket.send_fds(test, [b"."], [link])
        test.recv(1)


class Host:
    def __init__(self, name, number, folder, stack):
        self.name, self.address, self._stack = name, f"198.51.100.{number}", stack
        self.environment = os.environ | {"TMPDIR": str(folder / "scratch")}
        self.sending_until = self.receiving_until = 0
        self.bytes_left = math.inf
        """Its link is cut once it has sent so many more."""
        ours, theirs = socket.socketpair()
        command = ["unshare", "--map-root-user", *_NAMESPACES, sys.executable, __file__, name, number, folder]
        with theirs:
            holder = subprocess.Popen(
                list(map(str, [*command, theirs.fileno()])), pass_fds=[theirs.fileno()], stderr=subprocess.PIPE
            )
        stack.enter_context(holder)
        stack.enter_context(ours)
        if not (links := socket.recv_fds(ours, 1, 1)[1]):
            pytest.skip(f"{REFUSED}: {holder.stderr.read().decode().splitlines()[-1]}")
        self.link = links[0]
        stack.callback(os.close, self.link)
        self.launcher = ["nsenter", f"--target={holder.pid}", "--preserve-credentials", *_NAMESPACES, "--wd=."]
        self.scratch = Path(f"/proc/{holder.pid}/root{folder}/scratch")
        """As the test sees it."""

    def start(self, *command, environment=None, **options):
        """A process on this host. It and its children end with the network."""
        words, variables = [*self.launcher, *map(str, command)], self.environment | (environment or {})
        process = self._stack.enter_context(subprocess.Popen(words, env=variables, process_group=0, **options))
        self._stack.callback(end, process)
        return process


def end(process):
    """Kill what `Host.start` started. Until it has been waited for, nobody else can have its number."""
    if process.returncode is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class Switch(threading.Thread):
    """A cut link loses its packets and tells nobody, as a pulled cable does."""

    def __init__(self, hosts):
        super().__init__(daemon=True)
        self.hosts, self.stopping = hosts, False

    def run(self):
        by_link = {host.link: host for host in self.hosts}
        by_address = {socket.inet_aton(host.address): host for host in self.hosts}
        under_way, order = [], count()
        while not self.stopping:
            pause = max(under_way[0][0] - time.monotonic(), 0) if under_way else 0.1
            for link in select.select(list(by_link), [], [], pause)[0]:
                packet = os.read(link, _MTU)
                sender, receiver = by_link[link], by_address.get(packet[16:20])
                if receiver and min(sender.bytes_left, receiver.bytes_left) > 0:
                    seconds = len(packet) / BYTES_PER_SECOND
                    sender.sending_until = max(sender.sending_until, time.monotonic()) + seconds
                    receiver.receiving_until = max(receiver.receiving_until + seconds, sender.sending_until)
                    sender.bytes_left -= len(packet)
                    heapq.heappush(under_way, (receiver.receiving_until + DELAY_SECONDS, next(order), receiver, packet))
            while under_way and under_way[0][0] <= time.monotonic():
                *_, receiver, packet = heapq.heappop(under_way)
                os.write(receiver.link, packet)

    def stop(self):
        self.stopping = True
        self.join()


@contextmanager
def network(folder, *names):
    """The switch between new hosts of these names."""
    if missing := [name for name in ("unshare", "nsenter", "mount", "ip") if not shutil.which(name, path=_PATH)]:
        pytest.skip(f"There is no {missing[0]} to make hosts with (Debian: util-linux mount iproute2)")
    (folder / "scratch").mkdir()
    known = [f"203.0.113.{number} {name}\n" for number, name in enumerate(names, 1)]
    (folder / "names").write_text("".join(["127.0.0.1 localhost\n", *known]))
    with ExitStack() as stack:
        switch = Switch([Host(name, number, folder, stack) for number, name in enumerate(names, 1)])
        switch.start()
        stack.callback(switch.stop)
        yield switch


if __name__ == "__main__":
    _be_a_host(*sys.argv[1:])
