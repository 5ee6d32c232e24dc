"""Choosing layers and typing settings."""
