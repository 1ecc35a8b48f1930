"""The sending end of a file, with one subpackage for each kind of destination."""
