"""Where the values of states, controls and data lie, in space and time."""
