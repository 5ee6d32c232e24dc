"""This package holds the widget for phase retrieval."""
