"""Operators as users give them, and their Pauli sums."""
