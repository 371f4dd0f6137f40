"""Many sites from any kind of file: choosing them, averaging them and keeping their series."""
