"""The files that a finished sweep leaves: tables, figures and the page."""
