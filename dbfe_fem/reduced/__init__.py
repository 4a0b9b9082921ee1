"""The coefficient ODEs solved draw by draw: a reduced basis, and its sampled quadrature."""
