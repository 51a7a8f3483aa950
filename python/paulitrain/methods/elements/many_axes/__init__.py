"""Elements on four axes or more: a site for each axis, joined by block DMRG. See docs/dmrg.md."""
