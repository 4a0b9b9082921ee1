"""Whether a trusted verdict is ever wrong: random hard problems against independent references.

All readings are synthetic.
"""
