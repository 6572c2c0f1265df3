"""Riemann problems of an ideal gas, from Mach 1e-7 to 1e3, against ``Euler.riemann``.

Each is solved on a random element, in random units, in a moving frame, and on a strip that is
turned any way. The strip is periodic across, and the waves do not reach its ends.

Errors and overshoots are those of the density, the velocity along the strip and the pressure, over
their exact ranges. A range counts as no less than what a simple wave would need for the others'
ranges: two equal shocks that part leave one velocity, but the scheme's error there is not nil.
"""

import numpy as np
from dolfinx import fem
from scipy.spatial.transform import Rotation

import cgweno_dolfinx as cgweno

MOST_ERROR, MOST_OVERSHOOT = 0.04, 0.10
NODES = 120  # along the strip
# The dimension, and how often each cell is drawn; those in 3D cost far more.
CELLS = {
    "interval": (1, 0.32),
    "triangle": (2, 0.32),
    "quadrilateral": (2, 0.3),
    "tetrahedron": (3, 0.02),
    "hexahedron": (3, 0.04),
}


class Trial:
    def __init__(self, seed):
        random = np.random.default_rng(seed)

        def decades(low, high, size=None):
            return 10.0 ** random.uniform(low, high, size)

        self.cell = str(random.choice(list(CELLS), p=[share for _, share in CELLS.values()]))
        self.dim = dim = CELLS[self.cell][0]
        self.degree = int(random.integers(1, 5 if dim < 3 else 3))
        self.family = str(random.choice(["Lagrange", "DG"]))
        self.gamma = float(random.choice([1.4, 5 / 3, random.uniform(1.1, 3)]))

        # Half are of ordinary strength. The sound speed of the first state is about 1.
        self.mach = mach = decades(-1, 0.7) if random.random() < 0.5 else decades(-7, 3)
        velocities = mach * random.uniform(-1, 1, 2) * (random.random() < 0.8)
        pressure = (1 + mach * random.uniform(0, 2)) ** 2 if random.random() < 0.7 else 1.0
        density = (
            decades(-1, 1) if random.random() < 0.6 else 1 + min(mach, 0.9) * random.uniform(-1, 1)
        )
        if not velocities.any():
            pressure = (1 + mach) ** 2
        sides = [
            (1.0, velocities[0], 1 / self.gamma),
            (density, velocities[1], pressure / self.gamma),
        ]
        frame = max(mach, 1) * random.uniform(-1, 1, dim) * (random.random() < 0.5)
        self.sides = [(rho, v + frame[0], p) for rho, v, p in sides[:: random.choice([1, -1])]]
        self.drift = frame[1:]

        self.density, self.length, self.speed = decades(-4, 4, 3)
        self.origin = self.length * random.uniform(-10, 10, dim)
        self.axes = np.eye(1)
        if dim > 1:
            turn = random.normal(size=3) * [dim == 3, dim == 3, 1] * (random.random() < 0.5)
            self.axes = Rotation.from_rotvec(turn).as_matrix()[:dim, :dim]
        self.aspect = decades(-0.3, 0.3)

    def __str__(self):
        sides = " | ".join(", ".join(f"{value:.8g}" for value in side) for side in self.sides)
        return (
            f"{self.family} {self.degree} on {self.cell}, gamma = {self.gamma:.3g}, "
            f"Mach {self.mach:.2g}: {sides}"
        )

    def run(self, comm):
        error, overshoot = self.measure(comm)
        assert error.max() < MOST_ERROR, f"the errors are {error.round(3)}"
        assert overshoot.max() < MOST_OVERSHOOT, f"the overshoots are {overshoot.round(3)}"

    def measure(self, comm):
        """The mean error at the end, and the greatest overshoot in the second half of the run."""
        law, cells = cgweno.Euler(self.gamma), NODES // self.degree
        left, right = (law.state(density=r, velocity=v, pressure=p) for r, v, p in self.sides)

        def exact(speeds):
            return self._primitives(law.riemann(left, right, speeds))

        # The waves and the initial jump, which is at a facet, fill 70 % of the strip at the end.
        slowest, fastest = self._outermost_waves(exact)
        end = 0.7 / (fastest - slowest)
        jump = round((0.15 - slowest * end) * cells) / cells
        u, x, centers = self._mesh_and_function(comm, cells)
        values = u.x.array.reshape(len(x), -1)
        is_left = (centers if self.family == "DG" else x + 1e-9) < jump
        values[:] = np.where(is_left[:, None], *(self._in_units(law, side) for side in self.sides))

        profile = exact(np.linspace(slowest, fastest, 20001))
        low, high = profile.min(axis=1), profile.max(axis=1)
        solver, overshoot = cgweno.Solver(law, u, cgweno.Scheme.sharp()), np.zeros(3)
        for t in np.linspace(0.5, 1, 6) * end:
            solver.run(t * self.length / self.speed)
            found = self._primitives(self._from_units(values.T))
            beyond = np.maximum(found - high[:, None], low[:, None] - found)
            overshoot = np.maximum(overshoot, beyond.max(axis=1, initial=0))
        owned = u.function_space.dofmap.index_map.size_local
        right = exact((x - jump) / end)
        error = abs(found - right)
        error[1] *= np.minimum(right[0] / profile[0, [0, -1]].min(), 1)  # a vacuum has no velocity
        error = comm.allreduce(error[:, :owned].sum(axis=1)) / comm.allreduce(owned)
        overshoot = np.max(comm.allgather(overshoot), axis=0)
        scales = self._scales(profile)
        return error / scales, overshoot / scales

    def _scales(self, profile):
        density, _, pressure = profile
        spans, sound = np.ptp(profile, axis=1), np.sqrt(self.gamma * pressure.max() / density.max())
        per_velocity = np.array([density.max() / sound, 1, density.max() * sound])
        weakest = min(max(spans[1:] / per_velocity[1:]), sound / self.gamma)
        # Gas that parts at a high Mach number has a pressure that is lost in its kinetic energy.
        kinetic = density[[0, -1]].min() * (self.sides[0][1] - self.sides[1][1]) ** 2 / 8
        return np.max([spans, weakest * per_velocity, [0, 0, kinetic]], axis=0)

    def _primitives(self, states):
        """The density, the velocity along the strip and the pressure."""
        density, *momentum, energy = states
        density = np.maximum(density, 1e-300)
        kinetic = sum(part**2 for part in momentum) / (2 * density)
        return np.array([density, momentum[0] / density, (self.gamma - 1) * (energy - kinetic)])

    def _outermost_waves(self, exact):
        """Their speeds; or zero, on a side to which none goes."""
        (slow, *_), (*_, fast) = (
            [v + sign * np.sqrt(self.gamma * p / rho) for sign in (-1, 1)]
            for rho, v, p in self.sides
        )
        speeds = np.linspace(-1, 1, 20001) * 4 * (abs(slow) + abs(fast) + self.mach + 2)
        states = exact(speeds)
        first, last = (np.flatnonzero((states != states[:, [k]]).any(axis=0))[k] for k in (0, -1))
        return min(speeds[first - 1], slow, 0.0), max(speeds[last + 1], fast, 0.0)

    def _mesh_and_function(self, comm, cells):
        """Also how far along the strip each node lies, and the centre of a cell that has it."""
        across = self.dim - 1
        mesh = cgweno.create_box(
            comm,
            [0] * self.dim,
            [1] + [3 * self.aspect / cells] * across,
            [cells] + [3] * across,
            cell_type=self.cell,
            periodic=[False] + [True] * across,
        )
        points = mesh.geometry.x[:, : self.dim]
        points[:] = self.origin + self.length * points @ self.axes.T
        space = fem.functionspace(mesh, (self.family, self.degree, (self.dim + 2,)))
        x = (space.tabulate_dof_coordinates()[:, : self.dim] - self.origin) @ self.axes[:, 0]
        x, centers = x / self.length, np.empty_like(x)
        centers[space.dofmap.list] = x[space.dofmap.list].mean(axis=1, keepdims=True)
        return fem.Function(space), x, centers

    def _in_units(self, law, side):
        density, velocity, pressure = side
        return law.state(
            density=self.density * density,
            velocity=list(self.speed * self.axes @ [velocity, *self.drift]),
            pressure=self.density * self.speed**2 * pressure,
        )

    def _from_units(self, states):
        momentum = self.axes.T @ states[1:-1] / self.speed
        return np.array([states[0], *momentum, states[-1] / self.speed**2]) / self.density
