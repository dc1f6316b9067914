"""The solvent-excluded surface in traced code: from caps to arcs, to a level set, to cuts."""
