"""This package puts solved pieces into memory, or into a file that can be resumed."""
