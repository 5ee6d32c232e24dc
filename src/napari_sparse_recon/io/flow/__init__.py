"""Reading and exporting flow fields."""
