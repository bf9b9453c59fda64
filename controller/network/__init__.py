"""What is up: switches, links, and the probes that test them."""
