"""Radios on other machines, over ZeroMQ. docs/nodes.md describes the messages."""
