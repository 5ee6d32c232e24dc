"""This package holds what was asked for, as data that can be stored and applied to another input."""
