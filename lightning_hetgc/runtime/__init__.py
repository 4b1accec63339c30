"""The machinery behind `HetGCStrategy`. Nothing in this package is public."""
