"""Whether a trusted verdict is ever wrong: random hard problems against posteriors summed on a grid."""
