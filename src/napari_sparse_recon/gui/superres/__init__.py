"""This package holds the widget for OCT super-resolution, and its dictionary."""
