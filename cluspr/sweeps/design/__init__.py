"""What a sweep is to run: its settings, its scenarios and its algorithms."""
