"""What runs will cost: measuring it on a worker, and the estimates that follow."""
