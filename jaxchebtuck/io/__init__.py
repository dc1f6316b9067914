"""Files of charges, grids and saved objects. Private; see the top level."""
