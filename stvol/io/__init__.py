"""Users' files -> a panel; the result store and its format."""
