"""Reading solutions from the files that people have."""
