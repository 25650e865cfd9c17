"""Eight models from as many fields, each in that field's units."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, exp, grad, inner

import pdecontrol as pc

from .common import (
    at,
    boundary,
    constants,
    evolution,
    fixed,
    function,
    functions,
    integral,
    interval,
    lagrange,
    measured,
    rectangle,
)


def casting(n=40, steps=30):
    """The mould's heat flux makes 10 cm of aluminium freeze at a steady speed. Enthalpy method."""
    domain = interval(n, 0.1)
    V, x = lagrange(domain), ufl.SpatialCoordinate(domain)[0]
    dx, mould = ufl.dx(domain, degree=4), boundary(domain, at(0, 0))(1)
    (T, previous), v = functions(V, 2), ufl.TestFunction(V)
    flux, t, dt = constants(domain, 0, 0, 0)

    def liquid(T):
        return (1 + ufl.tanh((T - 933) / 3)) / 2

    heat = 2700 * (900 * (T - previous) + 3.9e5 * (liquid(T) - liquid(previous)))
    conductivity = 210 - 120 * liquid(T)
    wanted = (1 + ufl.tanh((x - 3e-4 * t) / 3e-3)) / 2
    return evolution(
        200,
        steps,
        objective=(liquid(T) - wanted) ** 2 * dx + 1e-16 * flux**2 * mould,
        equation=(heat / dt * v + conductivity * T.dx(0) * v.dx(0)) * dx + flux * v * mould,
        state=T,
        previous=previous,
        control=flux,
        time=t,
        dt=dt,
        initial_state=960.0,
        bounds=(0, 1e6),
    )


def diode(n=100, bias=0.5, gain=1.5):
    """The least change of doping that raises a silicon diode's current. In cm, V and A.

    Drift and diffusion, in the potential and the quasi-Fermi levels.
    """
    length, charge, thermal, intrinsic, doped = 2e-4, 1.602e-19, 0.02585, 1e10, 1e16
    domain = interval(n, length)
    V, dx = lagrange(domain), ufl.dx(domain, degree=4)

    def n_type(x):
        return np.tanh((x[0] / length - 0.5) * 20)

    def neutral(x):
        return (
            thermal * np.arcsinh(doped * n_type(x) / (2 * intrinsic)) + bias * (1 - n_type(x)) / 2
        )

    # The usual first guess: no space charge, and each level flat up to the other contact.
    guesses = (
        neutral,
        lambda x: bias * np.isclose(x[0], 0),
        lambda x: bias * ~np.isclose(x[0], length),
    )
    psi, phi_n, phi_p = states = [function(V.clone(), guess) for guess in guesses]
    reference = function(V, lambda x: doped * n_type(x))
    doping = reference.copy()
    electrons = intrinsic * exp((psi - phi_n) / thermal)
    holes = intrinsic * exp((phi_p - psi) / thermal)
    recombination = (electrons * holes - intrinsic**2) / (
        1e-7 * (electrons + holes + 2 * intrinsic)
    )
    j_n, j_p = -charge * 1400 * electrons * phi_n.dx(0), -charge * 450 * holes * phi_p.dx(0)
    v, v_n, v_p = (ufl.TestFunction(state.function_space) for state in states)
    change = (doping - reference) / doped
    model = {
        "objective": (change**2 + (0.05 * length * change.dx(0)) ** 2) / length * dx,
        "equation": [
            (1.04e-12 * psi.dx(0) * v.dx(0) - charge * (holes - electrons + doping) * v) * dx,
            (j_n * v_n.dx(0) + charge * recombination * v_n) * dx,
            (j_p * v_p.dx(0) - charge * recombination * v_p) * dx,
        ],
        "state": states,
        "control": doping,
        "bcs": [fixed(state.copy()) for state in states],
    }
    current = (j_n + j_p) / length * dx
    pc.Problem(**model).solve_state()
    wanted = gain * integral(current)
    for state, guess in zip(states, guesses, strict=True):
        state.interpolate(guess)
    return pc.Problem(**model, constraints=[pc.Constraint(current, lower=wanted)])


def irrigation(n=10, steps=12):
    """A ration of water wets the roots in dry sand. Richards' equation, in cm and s.

    The soil is that of Haverkamp et al.
    """
    domain = rectangle((n, n), (40, 40))
    V, x = lagrange(domain), ufl.SpatialCoordinate(domain)
    dx, surface = ufl.dx(domain, degree=2), boundary(domain, at(1, 40))(1)
    (head, previous, inflow), v = functions(V, 3), ufl.TestFunction(V)
    (dt,) = constants(domain, 0)

    def moisture(head):
        return 0.075 + 0.212 / (1 + (head**2) ** 1.98 / 1.611e6)

    conductivity = 0.00944 / (1 + (head**2) ** 2.37 / 1.175e6)
    roots = exp(-((x[0] - 15) ** 2 + (x[1] - 28) ** 2) / 100)
    storage = (moisture(head) - moisture(previous)) / dt
    return evolution(
        900,
        steps,
        objective=roots * (moisture(head) - 0.22) ** 2 * dx + 100 * inflow**2 * surface,
        equation=(storage * v + conductivity * dot(grad(head + x[1]), grad(v))) * dx
        - inflow * v * surface,
        state=head,
        previous=previous,
        control=inflow,
        dt=dt,
        initial_state=-61.5,
        bcs=[fixed(function(V, -61.5), at(1, 0))],
        bounds=(0, 0.008),
        constraints=[pc.Constraint(inflow * surface, upper=50.0, name="water")],
    )


def seal(n=8):
    """The profile of a rigid seat gives a neo-Hookean pad a wanted contact pressure. SI units."""
    width, height, mu, lam = 0.04, 0.02, 1.7e6, 7e6
    domain = rectangle((2 * n, n), (width, height))
    V, x = lagrange(domain, shape=(2,)), ufl.SpatialCoordinate(domain)
    dx, seat = ufl.dx(domain, degree=1), boundary(domain, at(1, 0), degree=4)(1)
    u, profile = function(V), function(lagrange(domain))
    F = ufl.Identity(2) + grad(u)
    stress = mu * F + (lam * ufl.ln(ufl.det(F)) - mu) * ufl.inv(F).T
    overlap, roughness = profile - u[1], 1e-5
    pressure = 1e10 * (overlap + ufl.sqrt(overlap**2 + roughness**2)) / 2
    wanted = 1e6 * exp(-(((x[0] - width / 2) / 0.01) ** 4))
    v = ufl.TestFunction(V)
    squeezed = function(V, lambda x: np.array([0 * x[0], 0 * x[0] - 1.5e-3]))
    return pc.Problem(
        objective=((pressure - wanted) ** 2 + 1e10 * profile.dx(0) ** 2) * seat,
        equation=inner(stress, grad(v)) * dx - pressure * v[1] * seat,
        state=u,
        control=profile,
        bcs=[fixed(squeezed, at(1, height))],
        bounds=(-2e-3, 2e-3),
    )


def burner(n=6, hottest=1000.0):
    """Four wall heaters burn off a lean fuel, and the gas stays below a temperature. SI units."""
    length, height, diffusivity, capacity = 0.1, 0.01, 4e-4, 550
    domain = rectangle((6 * n, n), (length, height))
    V, W, x = lagrange(domain), lagrange(domain), ufl.SpatialCoordinate(domain)
    dx, ds = ufl.dx(domain, degree=3), boundary(domain, at(1, 0), at(0, length), degree=3)
    T, fuel = function(V, 650.0), function(W, 1.0)
    v, w = ufl.TestFunction(V), ufl.TestFunction(W)
    (power,) = constants(domain, [0] * 4)
    speed = 1.2 * x[1] / height * (1 - x[1] / height)
    rate = 1e7 * fuel * exp(-12000 / T)
    heating = sum(power[i] * exp(-(((x[0] - 0.02 * (i + 1)) / 0.01) ** 2)) for i in range(4))

    def transport(c, test):
        return speed * c.dx(0) * test + diffusivity * dot(grad(c), grad(test))

    return pc.Problem(
        objective=fuel / height * ds(2) + 1e-9 * heating**2 / length * ds(1),
        equation=[
            capacity * (transport(T, v) - 300 * rate * v) * dx
            + (5 * (T - 600) - heating) * v * ds(1),
            (transport(fuel, w) + rate * w) * dx,
        ],
        state=[T, fuel],
        control=power,
        bcs=[fixed(T.copy(), at(0, 0)), fixed(fuel.copy(), at(0, 0))],
        bounds=(0, 2e4),
        state_bounds=[(None, hottest), None] if hottest else None,
    )


def tokamak(n=14):
    """Six coils shape a plasma of 1 MA. Grad-Shafranov with a free boundary, in SI units.

    The flux at the plasma's edge is a second state, which the total current decides.
    """
    size, total, permeability = (1.4, 2.0), 1e6, 4e-7 * np.pi
    domain = rectangle((n, 3 * n // 2), size, origin=(1, -1))
    V, dx = lagrange(domain), ufl.dx(domain, degree=4)
    numbers = fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), ()))
    r, z = ufl.SpatialCoordinate(domain)
    psi = function(V, lambda x: 0.5 * np.exp(-((x[0] - 1.7) ** 2 + x[1] ** 2) / 0.2))
    edge, v, q = function(numbers, 0.2), ufl.TestFunction(V), ufl.TestFunction(numbers)
    (coils,) = constants(domain, [0] * 6)
    places = [(1.15, 0), (1.35, 0.8), (1.35, -0.8), (2.1, 0.65), (2.1, -0.65), (2.3, 0)]
    windings = [exp(-((r - a) ** 2 + (z - b) ** 2) / 0.01) / (0.01 * np.pi) for a, b in places]
    plasma = 3e6 * (r / 1.7 + 1.7 / r) * (ufl.max_value(psi - edge, 0) / 0.3) ** 2
    density = plasma + dot(coils, ufl.as_vector(windings))
    wanted = ufl.max_value(1 - ((r - 1.65) / 0.4) ** 2 - (z / 0.6) ** 2, 0) ** 3
    wanted *= 4 * total / (np.pi * 0.4 * 0.6)
    return pc.Problem(
        objective=((plasma - wanted) ** 2 + 1e-2 * dot(coils, coils)) * dx,
        equation=[
            (dot(grad(psi), grad(v)) / (permeability * r) - density * v) * dx,
            (plasma - total / np.prod(size)) * q * dx,
        ],
        state=[psi, edge],
        control=coils,
        bcs=[fixed(function(V))],
        bounds=(-5e5, 5e5),
    )


def ice_stream(n=10):
    """Basal friction from noisy speeds. Shallow shelf with Glen's law, in m, years and Pa."""
    length, width, thickness = 4e4, 2e4, 1e3
    domain = rectangle((2 * n, n), (length, width))
    V, dx = lagrange(domain, shape=(2,)), ufl.dx(domain, degree=2)
    u = function(V, lambda x: np.array([100 * np.sin(np.pi * x[1] / width), 0 * x[0]]))
    data, log_friction, v = function(V), function(lagrange(domain)), ufl.TestFunction(V)
    strain = ufl.sym(grad(u))
    viscosity = 1.5e5 * ((inner(strain, strain) + div(u) ** 2) / 2 + 1e-10) ** (-1 / 3)
    stress = 2 * viscosity * thickness * (strain + div(u) * ufl.Identity(2))
    drag = 2500 * exp(log_friction) * (dot(u, u) + 1e-2) ** (-1 / 3) * u
    driving = 917 * 9.81 * thickness * 0.004
    roughness = dot(grad(log_friction), grad(log_friction))
    problem = pc.Problem(
        objective=(dot(u - data, u - data) / 5**2 + 3e3**2 * roughness) / 2 * dx,
        equation=(inner(stress, grad(v)) + dot(drag, v) - driving * v[0]) * dx,
        state=u,
        control=log_friction,
        bcs=[fixed(function(V), at(1, 0, width))],
    )

    def sticky_spot(x):
        spot = np.exp(-((x[0] - 2.5e4) ** 2 + (x[1] - 8e3) ** 2) / 4e3**2)
        return 2 * spot - np.sin(np.pi * x[0] / length)

    data.x.array[:] = measured(problem, sticky_spot, noise=0.01)
    return problem


def epidemic(n=20, steps=40):
    """Distancing and a stock of vaccine against an outbreak in two towns. SIR, in km and days."""
    domain = interval(n, 100)
    V, x, dx = lagrange(domain), ufl.SpatialCoordinate(domain)[0], ufl.dx(domain, degree=4)
    healthy, ill, healthy_before, ill_before, distancing, vaccination = functions(V, 6)
    v, (dt,) = ufl.TestFunction(V), constants(domain, 0)
    people = 1e3 + 1e4 * exp(-(((x - 25) / 12) ** 2)) + 5e3 * exp(-(((x - 75) / 12) ** 2))
    infections = 0.3 * (1 - distancing) * healthy * ill / people
    doses = vaccination * healthy
    return evolution(
        120,
        steps,
        objective=(5e3 * infections + people * (100 * distancing**2 + 2e4 * vaccination**2)) * dx,
        equation=[
            ((healthy - healthy_before) / dt + infections + doses) * v * dx,
            (((ill - ill_before) / dt - infections + ill / 8) * v + 5 * ill.dx(0) * v.dx(0)) * dx,
        ],
        state=[healthy, ill],
        previous=[healthy_before, ill_before],
        control=[distancing, vaccination],
        dt=dt,
        initial_state=[people, 50 * exp(-(((x - 25) / 12) ** 2))],
        bounds=[(0, 0.6), (0, 0.02)],
        constraints=[pc.Constraint(doses * dx, upper=8e4, name="vaccine")],
    )
