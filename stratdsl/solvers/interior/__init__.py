"""A primal-dual interior-point method, which finishes the problems on which ADMM stalls."""
