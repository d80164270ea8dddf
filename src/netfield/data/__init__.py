"""Private. Containers, table reading and formulas: all checking of user data lives here."""
