"""What SRT streams and tunnelled UDP share, and the tunnel's own packets. No I/O and no clock."""
