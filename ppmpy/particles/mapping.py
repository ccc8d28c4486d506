"""One set of particles on two topologies at once."""

from ppmpy.domain import Topology
from ppmpy.particles.particles import Particles
from ppmpy.runtime.errors import InputError, collective
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.route import Route


class Mapping:
    """A copy of ``source`` on another topology, with a plan that carries properties both ways. Collective.

    ``particles`` is the copy, which starts with positions and ids alone. The plan holds until either set is
    added to, removed from, migrated or reordered. To move a set for good, use ``migrate(topology)``.
    """

    def __init__(self, source: Particles, topology: Topology) -> None:
        source.topology._require_same_space(topology)
        x = source.x.copy()
        with collective(source.comm):
            topology.box._confine(x, source.ids)
        self._route = Route(source.comm, topology.owner(x))
        self.source = source
        self.particles = Particles._adopt(topology, self._route.send(x), self._route.send(source.ids))
        self._revisions = source._revision, self.particles._revision

    def forward(self, *names: str) -> None:
        """Set these properties of the copy from the source. Collective."""
        self._check(self.source)
        for name in names:
            self.particles[name] = self._route.send(self.source[name])

    def back(self, *names: str) -> None:
        """Set these properties of the source from the copy. Collective."""
        self._check(self.particles)
        for name in names:
            answers = self._route.send_back(self.particles[name])
            values = answers.copy()
            values[self._route.rows] = answers
            self.source[name] = values

    def _check(self, sender: Particles) -> None:
        sender._conform()
        stale = self._revisions != (self.source._revision, self.particles._revision)
        if allreduce(sender.comm, int(stale), MPI.MAX):
            raise InputError("the particles have changed since they were mapped; make a new Mapping")
