"""The uncertain data, and the symbols that stand for it in a rule."""
