"""Getting files from `splitter receive`, which then sends as a sender does."""
