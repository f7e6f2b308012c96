"""Every choice of route, made once and kept as static data."""
