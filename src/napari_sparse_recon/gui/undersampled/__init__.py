"""This package holds the widget for MRI and CT."""
