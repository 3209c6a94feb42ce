"""When two programs, or two stored runs, are the same. What cannot be read equals nothing."""
