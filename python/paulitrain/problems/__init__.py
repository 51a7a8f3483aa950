"""Sturm-Liouville problems and their discretisation."""
