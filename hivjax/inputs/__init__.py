"""Readers of users' files. All checking happens here, before anything is compiled."""
