"""This package holds what every widget shares: its dock, its run and the steps that follow."""
