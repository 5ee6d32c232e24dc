"""This package holds small Qt parts that know nothing of layers or methods."""
