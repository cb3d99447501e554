"""MS-BEKK: the covariance matrix follows the recursion itself."""
