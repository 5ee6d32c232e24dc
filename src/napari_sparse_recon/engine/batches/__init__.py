"""From files to files: a recipe applied to one input, or to many."""
