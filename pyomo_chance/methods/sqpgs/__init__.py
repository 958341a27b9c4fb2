"""The SQP with gradient sampling of Curtis and Overton."""
