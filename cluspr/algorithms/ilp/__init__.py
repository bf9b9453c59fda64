"""Section III of the paper: the exact plan, as an integer linear program."""
