"""Saving, loading, and reading users' tables."""
