"""Finding out what is wrong with a bench, or with a driver."""
