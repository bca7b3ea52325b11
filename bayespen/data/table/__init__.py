"""From a table's columns to checked arrays: roles, spellings and follow-up."""
