"""What writes the tables and figures of results, in a module for each page of the manual."""
