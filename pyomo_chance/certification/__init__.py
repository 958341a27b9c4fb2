"""Answers that meet the risk on the true distribution: by a closed form, or by a held-out test."""
