"""The steps of `read_table`, which are imported only when a file is read."""
