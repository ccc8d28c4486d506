"""One set of particles on two topologies at once."""

from ppmpy.domain import Topology
from ppmpy.particles.particles import Particles
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, allreduce, collective
from ppmpy.runtime.route import Route


class Mapping:
    """A copy of ``source`` on another topology, with a plan that carries properties both ways. Collective.

    ``particles`` is the copy, which starts with positions and ids alone. The plan holds until either set is
    added to, removed from, migrated or reordered. To move a set for good, use ``migrate(topology)``.
    """

    def __init__(self, source: Particles, topology: Topology) -> None:
        source.topology.require_same_space(topology)
        x = source.x.copy()
        with collective(source.comm):
            topology.box.confine(x, source.ids)
        self._route = Route(source.comm, topology.owner(x))
        self.source = source
        self.particles = Particles.from_owned(topology, self._route.send(x), self._route.send(source.ids))
        self._revisions = source.revision, self.particles.revision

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
        sender.agree_on_properties()
        stale = self._revisions != (self.source.revision, self.particles.revision)
        if allreduce(sender.comm, int(stale), MPI.MAX):
            raise InputError("the particles have changed since they were mapped; make a new Mapping")
