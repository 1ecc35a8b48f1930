"""Getting files, with one subpackage for each kind of source."""
