"""Problems given as Python functions of an array, on one process."""
