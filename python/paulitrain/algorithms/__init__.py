"""From operators and states to the circuits of quantum algorithms, with their errors."""
