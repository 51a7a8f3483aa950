"""The public calls and their results: check the options, run a method, and judge it."""
