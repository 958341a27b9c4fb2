"""The penalty DC method of Li, Jiang and Jiang, in its lifted and primal forms."""
