"""A fit as one HTML page, to send to co-authors or to print."""
