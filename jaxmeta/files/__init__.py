"""Files: users' text and tables, durable writes, and the limits of the machine."""
