"""Choosing what goes into a firmware table, and inspecting one."""
