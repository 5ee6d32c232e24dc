"""Where solved pieces go: into memory, or into a file that can be resumed."""
