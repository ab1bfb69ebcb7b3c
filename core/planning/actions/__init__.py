"""What a plan can do. Each kind of action is one class, with its cost and its OpenDSS lines."""
