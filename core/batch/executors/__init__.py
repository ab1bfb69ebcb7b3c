"""Share tasks out among worker processes, on this machine or on a cluster."""
