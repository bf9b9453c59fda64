"""What the controller remembers, and the file that keeps it."""
