"""The parts of benchmark_controller.py."""
