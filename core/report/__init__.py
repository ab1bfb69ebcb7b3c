"""What a run hands over: OpenDSS scripts, tables, plots and pages."""
