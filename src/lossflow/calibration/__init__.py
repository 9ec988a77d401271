"""History in, parameters out.

Start at `estimate`, which names the steps in order. `results` holds what comes out.
"""
