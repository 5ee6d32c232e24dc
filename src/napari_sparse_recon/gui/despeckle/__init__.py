"""This package holds the widget for OCT despeckling."""
