"""Read text tables and workbooks: price lists, plans, buses and fleets."""
