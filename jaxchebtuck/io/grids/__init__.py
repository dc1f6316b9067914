"""Files of values on a regular grid."""
