"""Many runs: finding their inputs, planning, carrying out, tuning and exporting them."""
