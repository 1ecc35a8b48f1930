"""What a sender and a receiver share over many connections: subflows, and what to send and resend on each.

The modules here take the time as an argument and do no I/O. `sockets/` runs them on the event loop.
"""
