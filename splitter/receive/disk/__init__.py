"""The receiver's work on its folder. Everything here blocks, and runs in worker threads."""
