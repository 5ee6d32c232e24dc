"""The one-call functions, a module for each."""
