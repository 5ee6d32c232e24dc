"""OCT despeckling by low-rank plus sparse decomposition."""
