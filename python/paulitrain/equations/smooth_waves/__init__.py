"""Waves in sines, cosines or plane waves, for a smooth q and constant p and w."""
