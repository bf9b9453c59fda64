"""What a run showed: the figures, where packets went or were lost, and whether to trust it all."""
