"""Shallow water over rough beds, with drying, friction, sources and open ends.

Each problem is drawn in units of its length, its depth and gravity, and posed in other ones.
"""

import numpy as np
import ufl
from dolfinx import fem

from cgweno_dolfinx import Scheme, ShallowWater, Solver, create_box, create_space
from cgweno_dolfinx._runtime.parallel import maxima
from cgweno_dolfinx._space.norms import Sampler
from helpers import columns, function, jittered, mass
from water_states import ELEMENTS

KINDS = "lake", "flood", "flood", "open flood", "sea", "tide", "levee", "river", "inlet", "weather"
FILM = 1e-3  # of the depth: thinner water has no velocity to speak of


class Trial:
    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.kind = KINDS[random.integers(len(KINDS))]
        self.cell, self.degree, self.basis = ELEMENTS[random.integers(len(ELEMENTS))]
        self.dim = 1 if self.cell == "interval" else 2
        nodes = random.integers(30, 90) if self.dim == 1 else random.integers(12, 22)
        self.cells = max(int(nodes) // self.degree, 4)
        self.length, self.gravity = 10 ** random.uniform(-1, 4), random.choice([1.0, 9.81])
        self.depth = self.length * 10 ** random.uniform(-3, -1)
        self.datum = random.choice([0, self.depth * random.uniform(-100, 100)])
        self.celerity = np.sqrt(self.gravity * self.depth)
        # How often friction would stop a critical flow on its way through the domain.
        self.drag = random.choice([0, 10 ** random.uniform(-1, 1.5)])
        self.relief = 10 ** random.uniform(-1, 0.2)
        self.waves = random.uniform(-1, 1, (6, 2)) * nodes * random.uniform(0.3, 1)
        self.phases, self.is_irregular = random.uniform(0, 7, (6, 1)), random.random() < 0.5

    def __str__(self):
        element = f"{self.cells} {self.cell}s, {'DG' if self.basis == 'DG' else 'CG'}{self.degree}"
        return f"{self.kind} on {element}, relief {self.relief:.2g}, drag {self.drag:.2g}"

    def run(self, comm):
        ends = [0] * self.dim, [1] * self.dim
        self.mesh = create_box(comm, *ends, [self.cells] * self.dim, cell_type=self.cell)
        if self.is_irregular:
            jittered(self.mesh, self.cells)
        self.mesh.geometry.x[:] *= self.length
        getattr(self, self.kind.replace(" ", "_"))()

    def hills(self, x):
        return self.relief * np.sin(self.waves @ x[:2] + self.phases).sum(axis=0) / 4

    def start(self, ground, level):
        """Still water; both arguments are functions of x in the problem's own units."""
        mesh, element = self.mesh, (self.degree, self.basis)

        def height(shape):
            return lambda x: self.datum + self.depth * shape(x / self.length)

        self.bed = function(mesh, element[0], height(ground), element[1])
        self.u = function(mesh, element[0], [height(level)] + [0.0] * self.dim, element[1])
        self.h, *self.q = columns(self.u)
        self.h[:] = np.maximum(self.h - self.bed.x.array, 0)

    def solve(self, time, fastest, watch=lambda: None, **terms):
        """Run for a time, in which no depth is negative and no speed above ``fastest``.

        The steps must be those of that speed too.
        """
        manning = np.sqrt(self.drag * self.depth ** (4 / 3) / self.gravity / self.length)
        water = ShallowWater(self.gravity, self.bed, manning, **terms)
        self.solver = solver = Solver(water, self.u, Scheme.sharp())
        most_steps = 50 + time * fastest * self.cells * self.dim * (self.degree + 1) ** 2

        def check(solver):
            flows = np.linalg.norm(self.q, axis=0)
            speed = self.greatest(flows / np.maximum(self.h, FILM * self.depth)) / self.celerity
            assert self.greatest(-self.h) <= 0, "a depth is negative"
            assert speed <= fastest, f"a speed is {speed / fastest:.3g} times the greatest possible"
            assert solver.steps < most_steps, f"{solver.steps} steps have not reached the end"
            watch()

        solver.run(time * self.length / self.celerity, callbacks=[check])

    def greatest(self, values):
        return maxima(self.mesh.comm, values.max(initial=-np.inf))[0]

    def front_speed(self, extra=0.0):
        """That of a dam break from the highest level, over the lowest ground."""
        fall = self.greatest(self.h + self.bed.x.array) + self.greatest(-self.bed.x.array)
        return 2 * np.sqrt(fall / self.depth + extra)

    def energy(self):
        """Above that of all the water at the height of the lowest ground."""
        bed = self.bed.x.array + self.greatest(-self.bed.x.array)
        density = np.square(self.q).sum(axis=0) / (2 * self.h + 1e-99)
        density += self.gravity * self.h * (self.h / 2 + bed)
        weights = self.solver._setup.terms.nodal_masses()[:, 0]
        return self.mesh.comm.allreduce(weights @ density[: len(weights)])

    def side(self, end):
        return lambda x: np.isclose(x[0] / self.length, end)

    def lake(self):
        """It stays at rest, whatever its boundary."""
        level = self.relief * self.random.uniform(0, 0.6)
        self.start(self.hills, lambda x: level + 0 * x[0])
        before, tide = self.h.copy(), self.datum + self.depth * level - self.bed
        conditions = {"walls": True}, {"outflow": True}, {}, {"inflow": (tide, *list(self.u)[1:])}
        self.solve(0.5, 1.0, **conditions[self.random.integers(len(conditions))])
        moved = self.greatest(abs(self.h - before)) / self.depth
        assert moved < 1e-9, f"the level has moved by {moved:.2g}"

    def dam(self):
        center, radius = self.random.uniform(0, 1, (2, 1)), self.random.uniform(0.25, 0.5)
        below, slope = self.random.choice([-9, 0.1]), self.random.uniform(-1, 1) * self.relief
        center[self.dim :] = 0
        self.start(
            lambda x: self.hills(x) / 2 + slope * (x[0] - center[0]),
            lambda x: np.where(np.linalg.norm(x[:2] - center, axis=0) < radius, 1.0, below),
        )

    def flood(self):
        """Between walls it keeps its volume, and gains no energy."""
        self.dam()
        volume, energies = mass(self.u), []
        self.solve(1.5, self.front_speed(), lambda: energies.append(self.energy()), walls=True)
        assert abs(mass(self.u) / volume - 1) < 1e-10, "the volume has changed"
        gain = (energies - np.minimum.accumulate(energies)).max() / energies[0]
        assert gain < 0.01, f"it has gained {gain:.2g} of its energy"

    def open_flood(self):
        """Through open sides, its level never rises above the reservoir's by more than run-up."""
        self.dam()
        self.solve(3.0, self.front_speed(), outflow=True)
        surface = np.where(self.h > 0.05 * self.depth, self.h + self.bed.x.array, -np.inf)
        top = (self.greatest(surface) - self.datum) / self.depth
        assert top < 1.5, f"the level has risen from 1 to {top:.3g}"

    def sea(self):
        """A hump gains no energy at a given level or discharge, and leaves through an outflow."""
        center, height = self.random.uniform(0.35, 0.65, (2, 1)), 10 ** self.random.uniform(-5, -2)
        center[self.dim :] = 0
        self.start(
            lambda x: np.tanh(self.hills(x)) / 2 - 1,
            lambda x: height * np.exp(-40 * np.square(x[:2] - center).sum(axis=0)),
        )
        level, discharge = (self.datum - self.bed, *list(self.u)[1:]), (self.u[0], *[0] * self.dim)
        kind = self.random.integers(4)
        condition = {"inflow": (level, discharge)[kind]} if kind < 2 else {"outflow": True}
        waves, still = (
            function(self.mesh, self.degree, [0.0] * len(self.u), self.basis),
            self.datum - self.bed.x.array,
        )

        def energy():
            columns(waves)[:] = [self.gravity**0.5 * (self.h - still), *(self.q / np.sqrt(still))]
            return Sampler(waves).mass_and_energy()[-1]

        before = energy()
        self.solve(8.0, 1.0, **condition)
        left = energy() / before
        assert left < (1.02 if kind < 2 else 0.02), f"{left:.3g} of the energy is left, case {kind}"

    def rising(self, low, high, time):
        """The ends of a basin whose level is raised on one side, over some time."""

        def tide(x, t):
            part = ufl.min_value(t * self.celerity / self.length / time, 1)
            level = self.datum + self.depth * (low + (high - low) * part)
            return level - self.bed, *list(self.u)[1:]

        return {"inflow": {"sea": tide}, "walls": True, "facet_tags": {"sea": self.side(0)}}

    def tide(self):
        """It floods the land, where friction keeps it from rising much above its own level."""
        low, self.drag = self.random.uniform(-1, 0.2), 10 ** self.random.uniform(0.7, 1.3)
        self.start(lambda x: np.tanh(self.hills(x)) / 2, lambda x: low + 0 * x[0])
        self.solve(4.0, 2 * np.sqrt(1.5), **self.rising(low, 1.0, 3.0))
        top = (self.greatest(self.h + self.bed.x.array) - self.datum) / self.depth
        assert 0.9 < top < 1.5, f"the level has reached {top:.3g}"

    def levee(self):
        """Its crest lies on the cells' edges, well above the tide, and the polder is left alone."""
        low = self.random.choice([-9, 0.3])
        space = create_space(self.mesh, 1)
        lines = np.rint(space.tabulate_dof_coordinates()[:, 0] / self.length * self.cells)
        crest, ground = self.cells // 2, fem.Function(space)
        ground.interpolate(lambda x: np.tanh(self.hills(x / self.length)) / 4)
        ground.x.array[lines == crest] = 3.0  # a reflected bore is over twice as deep as the tide
        ground.x.array[:] = self.datum + self.depth * ground.x.array
        self.start(lambda x: 0 * x[0], lambda x: 0 * x[0])
        self.bed.interpolate(ground)
        self.h[:] = np.maximum(self.datum + self.depth * low - self.bed.x.array, 0)
        x, before = self.u.function_space.tabulate_dof_coordinates()[:, 0], self.h.copy()
        self.solve(3.0, 2 * np.sqrt(1.5), **self.rising(max(low, -0.25), 0.8, 3.0))
        is_behind = x / self.length * self.cells > crest + 0.2
        leak = self.greatest(is_behind * abs(self.h - before)) / self.depth
        assert leak < 5e-4, f"the polder's depth has changed by {leak:.2g}"

    def river(self):
        """From any start it finds its normal depth, which is 1, at an outflow."""
        froude, self.drag = self.random.uniform(0.3, 1.4), 10 ** self.random.uniform(0.5, 1.3)
        slope, first = self.drag * froude**2, self.random.choice([0, self.random.uniform(0.3, 2)])
        self.start(lambda x: -slope * x[0], lambda x: first - slope * x[0])
        inlet = self.u[0], froude * self.celerity * self.depth, *[0] * (self.dim - 1)
        tags = {"in": self.side(0), "out": self.side(1)}
        ends = {"inflow": {"in": inlet}, "outflow": ["out"], "walls": True, "facet_tags": tags}
        self.solve(6 / froude, self.front_speed(2), **ends)
        x = self.u.function_space.tabulate_dof_coordinates()[:, 0]
        error = self.greatest(abs(self.h[x > self.length / 2] / self.depth - 1))
        assert error < 0.03, f"the normal depth is missed by {error:.2g}, at Froude {froude:.2g}"

    def inlet(self):
        """A given discharge enters exactly, on land or water; a pump takes no more than given."""
        rate, level = self.random.uniform(-0.3, 0.5), self.relief * self.random.uniform(-1, 1)
        self.start(self.hills, lambda x: level + 0 * x[0])
        inlet = self.u[0], rate * self.celerity * self.depth, *[0] * (self.dim - 1)
        before = mass(self.u)
        ends = {"inflow": {"in": inlet}, "walls": True, "facet_tags": {"in": self.side(0)}}
        self.solve(1.5, self.front_speed(2 + self.relief), **ends)
        share = (mass(self.u) - before) / (1.5 * rate * self.depth * self.length**self.dim)
        assert (1 - 1e-9 if rate > 0 else -1e-9) < share < 1 + 1e-9, f"{share:.6g} of it has passed"

    def weather(self):
        """Rain adds exactly its volume to a flood; a sink may dry it, and does not speed it up."""
        self.dam()
        rate, before = self.random.uniform(-1.5, 0.5), mass(self.u)
        source = rate * self.depth * self.celerity / self.length, *[0] * self.dim
        self.solve(1.5, self.front_speed(1.5 * max(rate, 0)), source=source, walls=True)
        share = (mass(self.u) - before) / (1.5 * rate * self.depth * self.length**self.dim)
        assert (1 - 1e-9 if rate > 0 else 0) < share < 1 + 1e-9, f"{share:.6g} of it has arrived"
