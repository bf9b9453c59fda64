"""What the benchmarks, the soak and the live tests share."""
