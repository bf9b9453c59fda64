"""Lets Ryu's own apps, such as `ofctl_rest` and `gui_topology`, run in the same process as ours."""
