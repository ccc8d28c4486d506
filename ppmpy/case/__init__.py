"""The case file: its schema, its units, and the simulation that it describes."""
