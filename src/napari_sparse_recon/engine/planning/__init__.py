"""This package describes what is to be solved: a checked job, cut into pieces that fit the memory."""
