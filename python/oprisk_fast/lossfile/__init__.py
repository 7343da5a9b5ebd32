"""Reads tables from files and frames, checks them, and prepares losses and scenarios from them."""
