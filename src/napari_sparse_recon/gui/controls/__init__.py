"""Small Qt parts that know nothing of layers or methods."""
