"""Models drawn from a small grammar, and their comparison with plain DOLFINx.

The reference takes its own steps through time, and gets its derivatives by differences.
"""

import random
from dataclasses import dataclass
from itertools import groupby

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh

import pdecontrol as pc
from pdecontrol.discrete.model import DiscreteModel
from pdecontrol.interface.runtime import numerical_work

WORLD = MPI.COMM_WORLD
CELLS = ["interval", "triangle", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
SIMPLE = ["P1", "P2", "DG0", "DG1", "vector", "tensor", "symmetric", "quadrature", "macro"]
SIMPLE += ["H(div)", "H(curl)", "Legendre", "real"]
NODAL = {"P1", "P2", "vector", "tensor", "symmetric", "macro"}
TIMES = [0.0, 0.25, 0.5, 1.0]


def element(kind, cell):
    if isinstance(kind, tuple):
        return basix.ufl.mixed_element([element(each, cell) for each in kind])
    if kind == "quadrature":
        return basix.ufl.quadrature_element(cell, degree=2)
    if kind == "real":
        return basix.ufl.real_element(cell)
    family, degree, options = {
        "P1": ("P", 1, {}),
        "P2": ("P", 2, {}),
        "DG0": ("DG", 0, {}),
        "DG1": ("DG", 1, {}),
        "vector": ("P", 1, {"shape": (2,)}),
        "tensor": ("P", 1, {"shape": (2, 2)}),
        "symmetric": ("P", 1, {"shape": (2, 2), "symmetry": True}),
        "macro": ("iso", 1, {}),
        "H(div)": ("RT", 1, {}),
        "H(curl)": ("N1curl", 1, {}),
        "Legendre": ("DG", 1, {"lagrange_variant": basix.LagrangeVariant.legendre}),
    }[kind]
    return basix.ufl.element(family, cell, degree, **options)


def create_mesh(cell):
    if cell == "interval":
        domain = mesh.create_unit_interval(WORLD, 6)
    elif cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(WORLD, 3, 2, mesh.CellType[cell])
    else:
        domain = mesh.create_unit_cube(WORLD, 2, 2, 1, mesh.CellType[cell])
    x = domain.geometry.x
    x[:, 0] += 0.2 * x[:, 0] * (1 - x[:, 0]) * (1 + x[:, 1] * (1 + x[:, 2]))
    return domain


def owned(function):
    dofmap = function.function_space.dofmap
    return dofmap.index_map.size_local * dofmap.index_map_bs


@dataclass
class Control:
    source: object
    is_static: bool


class RandomModel:
    def __init__(self, seed):
        self.draw = draw = random.Random(seed)
        self.cell = draw.choice(CELLS)
        self.mesh = domain = create_mesh(self.cell)
        self.is_transient, self.is_linear = draw.random() < 0.4, draw.random() < 0.3
        self.kinds, self.x = {}, ufl.SpatialCoordinate(domain)
        self.time, self.dt, self.gain = (fem.Constant(domain, 1.0) for _ in range(3))
        self.states = [self.function(self.kind())]
        sharing = draw.choice([None, None, "same", "clone", "other"])
        if sharing == "other":
            self.states.append(self.function(self.kind()))
        elif sharing:
            self.states.append(self.like(self.states[0], clone=sharing == "clone"))
        self.previous = [self.like(state) for state in self.states] if self.is_transient else []
        self.controls = [self.control() for _ in range(draw.choice([1, 1, 2]))]
        self.datum = self.function(draw.choice(["P1", "vector", ("P1", "DG0")]))
        self.datum.x.array[:] = 0.7
        self.bcs = [bc for state in self.states for bc in self.conditions(state)]
        self.measures = self.all_measures()
        self.equations = [self.equation(index) for index in range(len(self.states))]
        self.objective, self.terminal_cost = self.cost(), self.term(self.states[-1])
        self.integral = self.term(self.states[0]) if draw.random() < 0.3 else None

    def __str__(self):
        sources = [*self.states, *(control.source for control in self.controls)]
        kinds = [self.kinds.get(each, f"Constant{each.ufl_shape}") for each in sources]
        time = "transient" if self.is_transient else "stationary"
        return f"{time}, {self.cell}, {len(self.states)} states, {kinds}, {len(self.bcs)} bcs"

    def kind(self):
        dimension = self.mesh.topology.dim
        excluded = {1: {"H(div)", "H(curl)"}, 2: set(), 3: {"P2", "macro", "tensor"}}[dimension]
        kinds = [kind for kind in SIMPLE if kind not in excluded]
        if self.draw.random() < 0.3:
            return tuple(self.draw.choice(kinds[:-1]) for _ in range(2))
        return self.draw.choice(kinds)

    def function(self, kind):
        space = fem.functionspace(self.mesh, element(kind, self.cell))
        function = fem.Function(space)
        self.kinds[function] = kind
        return function

    def like(self, other, clone=False):
        function = fem.Function(other.function_space.clone() if clone else other.function_space)
        self.kinds[function] = self.kinds[other]
        return function

    def has(self, function, *kinds):
        kind = self.kinds.get(function, "real")
        return any(each in kinds for each in (kind if isinstance(kind, tuple) else [kind]))

    def control(self):
        choice = self.draw.choice(["own", "own", "state's", "constant"])
        if choice == "constant":
            source = fem.Constant(self.mesh, np.zeros(self.draw.choice([(), (2,), (2, 2)])))
        else:
            source = self.function(self.kind()) if choice == "own" else self.like(self.states[0])
        return Control(source, self.is_transient and self.draw.random() < 0.3)

    def conditions(self, state):
        """On the whole space or on a part, with values of each kind, and dofs in any order."""
        draw, dimension = self.draw, self.mesh.topology.dim - 1
        for axis in range(draw.choice([0, 1, 2])):
            space, kind, path = state.function_space, self.kinds[state], []
            if isinstance(kind, tuple):
                path.append(draw.randrange(2))
                space, kind = space.sub(path[0]), kind[path[0]]
            if kind not in NODAL | {"H(div)", "H(curl)"}:
                continue
            if space.num_sub_spaces and draw.random() < 0.5:
                path.append(draw.randrange(space.num_sub_spaces))
                space = space.sub(path[-1])
            side = mesh.locate_entities_boundary(
                self.mesh, dimension, lambda x, i=axis % (dimension + 1): np.isclose(x[i], 0)
            )
            dofs = fem.locate_dofs_topological(space, dimension, side)
            dofs = np.concatenate([dofs[::-1], dofs[:2]])
            sources = [control.source for control in self.controls]
            alike = [u for u in sources if getattr(u, "function_space", 0) is state.function_space]
            if alike and draw.random() < 0.7:
                value = fem.Function(state.function_space, alike[0].x)
                for index in path:
                    value = value.sub(index)
                yield fem.dirichletbc(value, dofs)
            elif kind in NODAL and not space.value_shape and draw.random() < 0.7:
                numbers = [u for u in sources if isinstance(u, fem.Constant) and not u.ufl_shape]
                yield fem.dirichletbc(draw.choice([*numbers, self.time, self.gain]), dofs, space)
            else:
                value = fem.Function(state.function_space)
                value.x.array[:] = 0.3
                for index in path:
                    value = value.sub(index)
                yield fem.dirichletbc(value, dofs)

    def all_measures(self):
        domain, dimension = self.mesh, self.mesh.topology.dim

        def tags(dimension):
            entities = mesh.locate_entities(domain, dimension, lambda x: x[0] > 0.3)
            return mesh.meshtags(domain, dimension, entities, 1)

        dx = ufl.dx(domain, subdomain_data=tags(dimension))
        ds = ufl.ds(domain, subdomain_data=tags(dimension - 1))
        lumped = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        return [dx, dx, dx(1), dx(degree=1), dx(degree=3), lumped], [ds, ds(1), ufl.dS(domain)]

    def number(self, function, may_derive=True):
        """A scalar that reads all components: of the function itself, or of a view of it."""
        is_function = isinstance(function, fem.Function)
        parts, choice = [function], self.draw.random()
        if is_function and choice < 0.2:
            parts = [fem.Function(function.function_space, function.x)]
        elif is_function and choice < 0.5 and function.function_space.num_sub_spaces:
            parts = function.split()
        entries = [part[i] if i else part for part in parts for i in np.ndindex(part.ufl_shape)]
        total = sum(entry / (index + 1) for index, entry in enumerate(entries))
        is_smooth = not self.has(function, "quadrature", "real", "DG0")
        if is_function and is_smooth and may_derive and self.draw.random() < 0.25:
            total += 0.1 * total.dx(0)
        return total

    def curved(self, number):
        if self.is_linear:
            return number
        return self.draw.choice([ufl.sin, lambda a: a**2, lambda a: ufl.exp(a / 4)])(number)

    def factor(self):
        choices = [1.0, 1 + self.x[0], self.gain, self.number(self.datum, may_derive=False)]
        return self.draw.choice(choices + [1 + self.time, self.dt] * self.is_transient)

    def integrated(self, integrand, *functions):
        on_cells, on_facets = self.measures
        in_cells = any(self.has(function, "quadrature") for function in functions)
        measure = self.draw.choice(on_cells if in_cells else on_cells + on_facets)
        if measure.integral_type() == "interior_facet":
            integrand = ufl.avg(integrand)
        return integrand * measure

    def term(self, first, second=None):
        second = first if second is None else second
        product = self.factor() * self.curved(self.number(first)) * self.number(second)
        return self.integrated(product, first, second)

    def equation(self, index):
        state, dx = self.states[index], self.measures[0][0]
        test = ufl.TestFunction(state.function_space)
        change = (state - self.previous[index]) / self.dt if self.is_transient else state
        form = 10 * ufl.inner(change, test) * dx
        if not self.has(state, "quadrature", "real"):
            form += ufl.inner(ufl.grad(state), ufl.grad(test)) * dx
        others = [self.draw.choice(self.states + self.previous)]
        for other in others + [control.source for control in self.controls]:
            source = 0.1 * self.factor() * self.curved(self.number(other))
            if not self.is_linear and self.draw.random() < 0.4:
                source *= self.number(state)
            form += self.integrated(source * self.number(test), state, other)
        return form

    def cost(self):
        dx, controls = self.measures[0][0], [control.source for control in self.controls]
        cost = sum(ufl.inner(control, control) * dx for control in controls)
        cost += (self.number(self.states[0], may_derive=False) - self.x[0]) ** 2 * dx
        return cost + 0.01 * self.term(self.states[-1], controls[0])

    def problem(self):
        shared = {
            "objective": self.objective,
            "equation": self.equations,
            "state": self.states,
            "control": [control.source for control in self.controls],
            "bcs": self.bcs,
            "constraints": [] if self.integral is None else [(self.integral, None, 1e3)],
        }
        if not self.is_transient:
            return pc.Problem(**shared)
        shape = self.datum.ufl_shape
        return pc.TransientProblem(
            **shared,
            previous=self.previous,
            times=TIMES,
            time=self.time,
            dt=self.dt,
            terminal_cost=self.terminal_cost,
            static=[control.source for control in self.controls if control.is_static],
            data={
                self.datum: ufl.as_vector([self.gain] * 2) if shape else self.gain,
                self.gain: lambda t: 1 + t**2,
            },
        )


class Reference:
    """The objective, and the rows of the equations and the constraint, as functions of x."""

    def __init__(self, model):
        def compiled(form):
            # FFCx lets a rule of one point spoil the others in a form, so each gets its own.
            def rule(integral):
                return str(integral.metadata())

            groups = groupby(sorted(form.integrals(), key=rule), rule)
            return [fem.form(ufl.Form(list(group))) for _, group in groups]

        self.model = model
        self.objective, self.equations = compiled(model.objective), map(compiled, model.equations)
        self.equations = list(self.equations)
        self.terminal_cost = compiled(model.terminal_cost) if model.is_transient else []
        self.integral = [] if model.integral is None else compiled(model.integral)

    def __call__(self, x):
        model, steps = self.model, len(TIMES) - 1 if self.model.is_transient else 1
        entries = iter(x)

        def take(source):
            is_constant = isinstance(source, fem.Constant)
            size = source.value.size * (WORLD.rank == 0) if is_constant else owned(source)
            return np.fromiter(entries, float, size)

        states = [[take(state) for state in model.states] for _ in range(steps)]
        controls = [
            [take(each.source)] * steps
            if each.is_static
            else [take(each.source) for _ in range(steps)]
            for each in model.controls
        ]
        before, objective, integral, rows = [0.0] * len(model.previous), 0.0, 0.0, []
        for step in range(steps):
            length = self.advance(step) if model.is_transient else 1.0
            for function, values in zip(model.states + model.previous, states[step] + before):  # noqa: B905
                self.assign(function, values)
            for control, values in zip(model.controls, controls, strict=True):
                self.assign(control.source, values[step])
            objective += length * self.total(self.objective)
            integral += length * self.total(self.integral)
            rows += map(self.residual, model.states, self.equations)
            before = states[step]
        objective += self.total(self.terminal_cost)
        for function in model.previous:
            self.assign(function, 0.0)
        rows.append([integral] * (model.integral is not None and WORLD.rank == 0))
        return objective, np.concatenate(rows)

    def advance(self, step):
        model, time = self.model, TIMES[step + 1]
        model.time.value, model.dt.value = time, time - TIMES[step]
        model.gain.value = model.datum.x.array[:] = 1 + time**2
        return time - TIMES[step]

    def residual(self, state, forms):
        rows = fem.Function(state.function_space).x
        for form in forms:
            fem.assemble_vector(rows.array, form)
        rows.scatter_reverse(la.InsertMode.add)
        for bc in fem.bcs_by_block([state.function_space._cpp_object], self.model.bcs)[0]:
            bc.set(rows.array, state.x.array, alpha=-1.0)
        return rows.array[: owned(state)].copy()

    @staticmethod
    def assign(source, values):
        if isinstance(source, fem.Constant):
            source.value = WORLD.bcast(values).reshape(source.ufl_shape)
        else:
            source.x.array[: owned(source)] = values
            source.x.scatter_forward()

    @staticmethod
    def total(forms):
        return WORLD.allreduce(sum(map(fem.assemble_scalar, forms)))


def derivative(function, length=5e-3):
    """At zero, by differences of fourth order."""
    near, far = (function(h) - function(-h) for h in (length, 2 * length))
    return (8 * near - far) / (12 * length)


def errors(model, reference):
    """Relative to DOLFINx, each with its tolerance: round-off, or that of the differences."""
    problem, found = model.problem(), {}

    def compare(name, value, expected, tolerance):
        gap, size = (WORLD.allreduce(np.sum(each**2)) for each in (value - expected, expected))
        found[name] = float(np.sqrt(gap / size)), tolerance

    with numerical_work(WORLD) as resources:
        discrete = DiscreteModel(problem._compiled, resources, {})
        space = discrete.variables
        first, x, step, other = (0.3 * space.random(seed) for seed in range(4))
        discrete.linearize(first).objective_hessian(step)  # from here on, shortcuts are taken
        values, linear = discrete.evaluate(x), discrete.linearize(x)
        weights = np.random.default_rng(WORLD.rank).random(len(values.residual))
        bend = space.dot(other, linear.hessian(weights)(step))
        change, pull = linear.jacobian.apply(step), linear.jacobian.apply_transpose(weights)

    def lagrangian(x):
        objective, rows = reference(x)
        return objective + space.dot(weights, rows)

    objective, rows = reference(x)
    compare("objective", values.objective, objective, 1e-11)
    compare("rows", values.residual, rows, 1e-12)
    slope = derivative(lambda h: reference(x + h * step)[0])
    compare("gradient", space.dot(linear.gradient, step), slope, 1e-6)
    compare("jacobian", change, derivative(lambda h: reference(x + h * step)[1]), 1e-7)
    compare("transpose", space.dot(pull, step), space.dot(weights, change), 1e-10)
    mixed = derivative(lambda h: derivative(lambda k: lagrangian(x + h * step + k * other)))
    compare("hessian", bend, mixed, 1e-5)
    for source in [*model.states, *(control.source for control in model.controls)]:
        reference.assign(source, 0 * source.value if isinstance(source, fem.Constant) else 0.0)
    result = pc.solve(problem, max_iterations=3, verbose=False)
    found["audit"] = float("not the one that was written" in result.message), 0.0
    return found


def failures(found):
    return {name: error for name, (error, tolerance) in found.items() if not error <= tolerance}
