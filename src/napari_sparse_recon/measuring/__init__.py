"""What an image says about itself, whatever is to be done with it: its noise, and which of its pixels are no data.

Everything takes an array whose last two axes are a plane, with NaN for what is known to be missing.
"""
