"""Drawing, from plain arrays. matplotlib is imported only here, and only when called."""
