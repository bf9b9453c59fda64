"""A flow's life: admission, roll-out of its rules, and repair."""
