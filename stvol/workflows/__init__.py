"""The verbs: each says what one block of work is, and labels its result."""
