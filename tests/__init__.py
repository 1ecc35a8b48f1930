"""The tests, in folders that mirror `splitter/`, and beside them what several folders share."""
