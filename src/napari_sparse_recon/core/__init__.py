"""What every method, the engine and the front ends agree on."""
