"""The `pdecontrol` command."""
