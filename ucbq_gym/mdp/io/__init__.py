"""Readers and writers of MDPs."""
