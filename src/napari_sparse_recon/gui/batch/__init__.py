"""This package holds the widget that applies a recipe to a folder."""
