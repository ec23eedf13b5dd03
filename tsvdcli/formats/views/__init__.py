"""Files as other programs see them, for proving that a restored file equals its original.

Each view reads with the plainest call of the format's usual library, where tsvd has one. It shares
as little as it can with the format's own reader and writer, since it is there to catch their
mistakes.
"""
