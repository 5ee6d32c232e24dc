"""This package finds bright cells on an uneven background, and splits them. Lengths are in the unit of `spacing`."""
