"""A Slurm cluster within this machine, from Debian's slurmctld, slurmd and slurm-client.

The head and each node have namespaces of their own for the network, the host's name and processes. A bridge in
the head joins them, and none has a way out, so Slurm needs no authentication. They share the file system.
"""

import os
import subprocess
import time
from pathlib import Path

from tests.support import environment

NODES = ("node1", "node2", "node3")
_ADDRESSES = {name: f"192.0.2.{k}" for k, name in enumerate(("head", *NODES), 1)}  # kept for examples
_SETTINGS = """\
ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
ProctrackType=proctrack/linuxproc
MpiDefault=pmi2
KillOnBadExit=1
KillWait=2
SlurmdTimeout=20
BatchStartTimeout=60
MessageTimeout=30
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/head.pid
SlurmdPidFile={folder}/%n.pid
SlurmdParameters=config_overrides
NodeName={nodes} CPUs=1
PartitionName=all Nodes=ALL Default=YES State=UP
"""
#: A host's first process. It stays, to collect those that lose their parents.
_BOOT = """
hostname "$0"
ip link set lo up
mount --bind "$1/hosts" /etc/hosts
mount -t tmpfs none /dev/shm
mkdir -p "$1/sys"  # MPI looks for the network in /sys, which still shows the one outside
mount -t sysfs none "$1/sys"
for part in class/net devices/virtual/net; do mount --bind "$1/sys/$part" "/sys/$part"; done
echo up
while true; do sleep 1; done
"""


class Cluster:
    """Needs root. Everything in it ends with ``close``."""

    def __init__(self, folder):
        self._folder, self._hosts = folder, {}
        (folder / "slurm.conf").write_text(_SETTINGS.format(folder=folder, nodes=",".join(NODES)))
        lines = ["127.0.0.1 localhost", *(f"{address} {name}" for name, address in _ADDRESSES.items())]
        (folder / "hosts").write_text("\n".join(lines) + "\n")
        # The addresses of MPICH's other network, UCX, are now and then too long for Slurm 22.05.
        self._environment = environment(
            SLURM_CONF=str(folder / "slurm.conf"), MPIR_CVAR_CH4_NETMOD="ofi", FI_PROVIDER="tcp"
        )

    def start(self):
        self._boot("head")
        self.run("sh", "-c", "ip link add net type bridge && ip link set net up")
        self.run("ip", "address", "add", f"{_ADDRESSES['head']}/24", "dev", "net")
        self._serve("head", "slurmctld", "-Dc")
        for node in NODES:
            self._boot(node)
            cable = ["type", "veth", "peer", "name", "net", "netns", str(self._first_process(node))]
            # Only the network is entered, so that the node's process keeps the number that it has out here.
            head = ["nsenter", "--net", "--target", str(self._first_process("head"))]
            subprocess.run([*head, "ip", "link", "add", node, *cable], check=True)
            self.run("ip", "link", "set", node, "master", "net", "up")
            self.run("ip", "address", "add", f"{_ADDRESSES[node]}/24", "dev", "net", on=node)
            self.run("ip", "link", "set", "net", "up", on=node)
            self._serve(node, "slurmd", "-Dc")
        wait_for(lambda: self.run("sinfo", "-hN", "-o", "%t").split() == ["idle"] * len(NODES))

    def run(self, *words, on="head", cwd="/"):
        """The output of a command on one of the hosts."""
        done = subprocess.run(
            [*self._entering(on, cwd), *map(str, words)],
            env=self._environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def job(self, number):
        """What Slurm says of a job."""
        return dict(word.partition("=")[::2] for word in self.run("scontrol", "show", "job", number).split())

    def bytes_sent(self, node):
        line = next(one for one in self.run("cat", "/proc/net/dev", on=node).splitlines() if "net:" in one)
        return int(line.split()[9])

    def cut_power(self, host):
        """All its processes die at once."""
        first, *others = self._hosts.pop(host)
        first.kill()
        for process in (first, *others):
            process.wait()

    def close(self):
        for host in list(self._hosts):
            self.cut_power(host)

    def _boot(self, host):
        apart = ["unshare", "--net", "--uts", "--ipc", "--pid", "--mount-proc", "--kill-child"]
        first = subprocess.Popen([*apart, "bash", "-ec", _BOOT, host, self._folder], stdout=subprocess.PIPE)
        self._hosts[host] = [first]
        with first.stdout:
            assert first.stdout.readline() == b"up\n"

    def _serve(self, host, *words):
        with (self._folder / f"{host}.log").open("w") as log:
            daemon = subprocess.Popen(
                [*self._entering(host, "/"), *words], env=self._environment, stdout=log, stderr=log
            )
        self._hosts[host].append(daemon)

    def _entering(self, host, cwd):
        return ["nsenter", "--all", "--target", str(self._first_process(host)), f"--wdns={os.fspath(cwd)}"]

    def _first_process(self, host):
        outer = self._hosts[host][0].pid
        return int(Path(f"/proc/{outer}/task/{outer}/children").read_text())


def wait_for(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.5)
    return found
