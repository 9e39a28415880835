"""The keys of bench and experiment files."""
