"""The three eigensolvers. Each takes a problem and returns a record, and imports no other."""
