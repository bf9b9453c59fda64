"""What sends and times packets: iperf, and the built-in generator."""
