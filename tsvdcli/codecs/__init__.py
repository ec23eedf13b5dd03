"""tsvd as a codec for other libraries, found through entry points."""
