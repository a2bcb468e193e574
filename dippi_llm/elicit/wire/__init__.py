"""What the steps hand each other: requests, replies, faults, and a server's dialect."""
