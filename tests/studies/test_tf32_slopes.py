import numpy as np
import torch

from studies.tf32_slopes import EmulatedTf32, to_tf32


def test_rounding_is_float16s_within_its_range():
    values = torch.rand(1000, generator=torch.Generator().manual_seed(0)).sub(0.5).mul(1000)
    values = values[values.view(torch.int32) % 2 == 1]  # no ties, which float16 breaks to even
    assert torch.equal(to_tf32(values), values.half().float())


def test_factors_are_rounded_and_sums_are_not():
    fine = torch.full((2, 2), 1 + 2**-16)
    with EmulatedTf32():
        results = fine @ fine, torch.nn.functional.linear(fine, fine, fine[0])
    np.testing.assert_array_equal(results[0], 2)
    np.testing.assert_array_equal(results[1], 3 + 2**-16)
