"""The denoisers for scanned pages."""
