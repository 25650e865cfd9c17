"""UFL in, UFL or compiled kernels out. Nothing here knows a problem, or keeps any state."""
