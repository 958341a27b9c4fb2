"""The state of one solve: its options, its incumbent and its outcome."""
