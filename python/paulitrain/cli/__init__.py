"""The paulitrain command."""
