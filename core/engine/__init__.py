"""Drive OpenDSS, in child processes. The only code that imports opendssdirect."""
