"""hp finite elements on a product of axes."""
