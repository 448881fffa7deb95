"""Published day-ahead prices."""
