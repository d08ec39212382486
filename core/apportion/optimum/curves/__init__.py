"""Supply curves and their tables: how much load is taken at each price."""
