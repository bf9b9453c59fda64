"""The built-in sender: one process for all flows of single packets, and one for all flows of TCP connections."""
