"""One module or package for each job that a command does."""
