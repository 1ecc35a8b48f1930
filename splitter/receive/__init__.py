"""The receiving end of a file: `splitter receive` and its folder."""
