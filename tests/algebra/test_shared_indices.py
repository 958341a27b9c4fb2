import numpy as np
import scipy.sparse as sp

from pyomo_chance.algebra.arrays import scaled_rows


def test_sorting_a_scaled_copy_leaves_the_original_alone():
    unsorted = sp.csr_array(([1.0, 2.0], [1, 0], [0, 2]), shape=(1, 2))
    scaled_rows(unsorted, np.array([3.0])).sort_indices()
    assert unsorted.toarray().tolist() == [[2, 1]]
