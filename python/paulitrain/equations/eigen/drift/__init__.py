"""Eigenvalues under a drift, on one to three axes."""
