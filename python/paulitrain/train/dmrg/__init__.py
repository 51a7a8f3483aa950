"""Block DMRG with one-site sweeps, for sites of any size. docs/dmrg.md has the method."""
