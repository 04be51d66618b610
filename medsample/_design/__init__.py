"""The methods of `med`. Each turns a `Request` into a `Selection`.

Those in `classic/` evaluate the target itself, and the others learn a surrogate.
"""
