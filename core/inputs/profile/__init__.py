"""Read load profiles and historians' exports."""
