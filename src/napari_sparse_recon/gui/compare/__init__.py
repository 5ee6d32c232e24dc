"""This package holds the parts of the Compare widget."""
