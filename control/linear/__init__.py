"""Linear algebra through PETSc, on arrays of owned entries. Nothing here knows UFL."""
