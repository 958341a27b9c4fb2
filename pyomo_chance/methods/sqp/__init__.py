"""The trust-region penalty SQP of Curtis, Wächter and Zavala."""
