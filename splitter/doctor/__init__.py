"""Examining the links of a config without changing anything."""
