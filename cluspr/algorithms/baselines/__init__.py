"""Other authors' algorithms, to compare with."""
