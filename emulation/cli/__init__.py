"""The `cluspr-testbed` command."""
