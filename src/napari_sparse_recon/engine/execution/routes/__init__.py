"""The three ways in which a piece gets from the input to the store.

`Here` solves it on this machine's threads. `Relay` reads it here, has a worker solve it, and stores it here. `Direct`
sends a worker its address, and the worker reads and writes the files itself.
"""
