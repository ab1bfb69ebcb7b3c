"""The solved feeder: topology, voltage bases, existing equipment, horizon and export."""
