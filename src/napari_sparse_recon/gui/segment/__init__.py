"""This package holds the widget that segments and measures."""
