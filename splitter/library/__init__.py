"""The library. `far_end.py` is where links, engine and carrier are put together, for the commands too."""
