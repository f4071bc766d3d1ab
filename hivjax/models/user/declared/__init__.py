"""A model that is declared by its compartments and flows, from which hivjax writes the equations."""
