"""The equations that a source or an initial state drives: steady states, diffusion and waves."""
