"""A model in standard form, in natural units, for the full-space methods and the verdict."""
