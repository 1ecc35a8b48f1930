"""One module for each command: parse, call, print. `main.COMMANDS` lists them."""
