"""How much data is read. The largest built-in download, MNLI, is 0.5 GB; SNLI has 550,000 rows."""

MAX_FILE_BYTES = 2**30
"""Per file, after decompression, and with each repeated text counted anew."""
MAX_ROWS = 5_000_000
"""Per split."""
MAX_TEXT_CHARACTERS = 1_000_000
"""Per value."""
MAX_CELLS = 100_000_000
"""Per parquet file or sheet of a workbook, counting the empty ones among them."""
MAX_WORKBOOK_BYTES = 2**31
"""Of memory, while a workbook is read."""
