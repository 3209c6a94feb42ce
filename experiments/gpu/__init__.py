"""What can be known of a GPU without one, and a check for those who have one."""
