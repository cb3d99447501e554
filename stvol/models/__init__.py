"""The model protocol and the families that fulfil it."""
