"""Faster forms of `messages/`, for the couplings and layouts that allow them.

Other layers use only `choice`. Without the rest, every answer would be the same.
"""
