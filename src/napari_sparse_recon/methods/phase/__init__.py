"""Phase retrieval from defocused intensity images."""
