"""A recipe applied to a folder."""
