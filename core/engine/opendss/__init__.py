"""What runs in the engine process. The only code that imports OpenDSS."""
