"""icluspr-plus, which decides on each flow as it arrives."""
