"""Downloads from a web server that runs nothing of ours, in ranges over all links."""
