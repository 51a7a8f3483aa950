"""A grid as bits: nodes, piecewise polynomials, fitting, stencils and prolongation."""
