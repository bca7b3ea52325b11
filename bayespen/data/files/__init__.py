"""From bytes to a table, with all that the file declares about its cells."""
