"""Text and encodings, paths, diagnostics and atomic writes."""
