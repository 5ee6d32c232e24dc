"""This package lets the user choose layers and type settings."""
