"""PauliSum: packed storage, labels, algebra, truncation and other toolkits."""
