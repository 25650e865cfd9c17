"""From UFL forms to the solvers' protocol.

A stationary problem is a time-dependent one with a single step. `System` is what is compiled
once per problem; `DiscreteModel` owns the matrices and solvers of one solve.
"""
