"""Sums over a grid of several axes that never visit its nodes."""
