"""A finished sweep as tables, plots and a page."""
