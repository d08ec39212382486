"""Hosts with addresses of their own: network namespaces on a switch, with faults on their cables.

    with Network() as network:
        server, client = network.host("server"), network.host("client")
        subprocess.run(client.command("ping", "-c1", server.address))

The switch has a namespace too, so the machine's own network is neither changed nor reachable.
"""

import ctypes
import os
import secrets
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.conftest import need
from tests.live import wait_for
from tests.tiers import only_in

_CLONE_NEWNET = 0x40000000


def tool(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    need(found, name)
    return found


class Namespace:
    def __init__(self, name):
        self.name = name
        made = subprocess.run([tool("ip"), "netns", "add", name], capture_output=True)
        need(made.returncode == 0, "the right to make network namespaces (root)")

    def command(self, *words):
        """These words, to be run inside. The process keeps its id."""
        return [tool("ip"), "netns", "exec", self.name, *map(str, words)]

    def ip(self, *lines):
        self._feed([tool("ip"), "-netns", self.name, "-batch", "-"], lines)

    def nft(self, *lines):
        self._feed(self.command(tool("nft"), "-f", "-"), lines)

    def call(self, function, *arguments, **options):
        """Call a function inside. Its sockets, and the threads that it starts, stay there."""

        def inside():
            with Path("/run/netns", self.name).open() as handle:
                assert ctypes.CDLL(None).setns(handle.fileno(), _CLONE_NEWNET) == 0
            return function(*arguments, **options)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()

    def delete(self):
        subprocess.run([tool("ip"), "netns", "delete", self.name], check=True)

    @staticmethod
    def _feed(command, lines):
        done = subprocess.run(
            command, input="\n".join(lines) + "\n", capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr


class Host(Namespace):
    address = port = None  # `port` is its cable's end at the switch

    def lose(self, percent):
        """Drop so many of its packets, in each direction."""
        chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
        self.nft(
            "add table inet faults",
            *(
                f"add chain inet faults {hook} {{ type filter hook {hook} priority 0; }}"
                for hook in ("input", "output")
            ),
            f"add rule inet faults input {chance} counter drop",
            f"add rule inet faults output {chance} counter drop",
        )

    def shun(self, *others, port=None):
        """Drop all packets to and from these hosts or this port of its own, and no others."""
        lines = ["add table inet shunned", "flush table inet shunned"]
        for hook, end, own in (("input", "saddr", "dport"), ("output", "daddr", "sport")):
            lines.append(f"add chain inet shunned {hook} {{ type filter hook {hook} priority 0; }}")
            lines += [f"add rule inet shunned {hook} ip {end} {o.address} drop" for o in others]
            lines += [f"add rule inet shunned {hook} tcp {own} {port} drop"] if port else []
        self.nft(*lines)

    @property
    def lost(self):
        """How many packets `lose` has dropped."""
        listing = self.command(tool("nft"), "list", "table", "inet", "faults")
        words = subprocess.check_output(listing, text=True).split()
        return sum(int(words[at + 1]) for at, word in enumerate(words) if word == "packets")


class Network:
    def __init__(self):
        only_in("docker", "soak")
        self._prefix = f"apportion-{secrets.token_hex(4)}"
        self._hosts, self._processes = [], []

    def __enter__(self):
        self._switch = Namespace(f"{self._prefix}-switch")
        self._scratch = tempfile.TemporaryDirectory()  # short enough for a socket's path
        try:
            self._switch.ip("link add lan type bridge", "link set lan up")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in reversed(self._processes):
            process.kill()
            process.communicate()
        for namespace in (*self._hosts, self._switch):
            namespace.delete()
        self._scratch.cleanup()

    def host(self, name):
        host = Host(f"{self._prefix}-{name}")
        self._hosts.append(host)
        host.address, host.port = f"10.77.0.{len(self._hosts)}", f"port{len(self._hosts)}"
        self._switch.ip(
            f"link add {host.port} type veth peer name eth0 netns {host.name}",
            f"link set {host.port} master lan up",
        )
        host.ip(f"address add {host.address}/24 dev eth0", "link set eth0 up", "link set lo up")
        return host

    def sever(self, host):
        """Its packets vanish at the switch, and neither end of a connection is told."""
        self._switch.ip(f"link set {host.port} nomaster")

    def heal(self, host):
        self._switch.ip(f"link set {host.port} master lan")

    def delay(self, host, milliseconds):
        """In each direction. Not every kernel has netem, so a VDE wire does it."""
        near, far, bridge = (f"{host.port}{suffix}" for suffix in ("a", "b", "br"))
        self._switch.ip(
            f"link add {bridge} type bridge",
            f"link set {bridge} up",
            f"tuntap add {near} mode tap",
            f"tuntap add {far} mode tap",
            f"link set {near} master {bridge} up",
            f"link set {far} master lan up",
            f"link set {host.port} master {bridge}",
        )
        hub = Path(self._scratch.name, host.port)
        self._start(tool("vde_switch"), "--hub", "--tap", near, "--sock", hub)
        wait_for((hub / "ctl").exists, "the VDE hub")
        self._start(tool("wirefilter"), "-v", f"{hub}:tap://{far}", "-d", milliseconds)

    def _start(self, *words):
        """Both VDE programs end with their standard input, so it is held open."""
        command = self._switch.command(*words)
        self._processes.append(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL)
        )
