"""Operators as users give them, and their expansion in Pauli strings."""
