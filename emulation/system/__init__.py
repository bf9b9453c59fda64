"""What the testbed needs of Linux: namespaces, containment and scheduling."""
