"""The programs that methods ask an engine to solve."""
