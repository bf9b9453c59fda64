"""The ways to wire switches, links and hosts, and the choice among them."""
