"""Hundreds of random links on the virtual clock, by which the controller is judged. See docs/pacing.md."""
