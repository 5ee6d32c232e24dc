"""This package reads and exports flow fields."""
