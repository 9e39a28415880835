"""Reading and writing our files."""
