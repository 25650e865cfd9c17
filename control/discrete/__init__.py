"""The solvers' protocol for one solve: the matrices and values that the kernels assemble."""
