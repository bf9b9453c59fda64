"""The emulated network: switches, links and hosts."""
