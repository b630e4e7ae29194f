"""The figures that the study is compared with, by process and design."""

SIZES = (1_000, 5_000, 10_000, 50_000, 100_000)

# The efficiency bound on n · variance: E[D² / h] at the true distribution, from 6·10⁶ draws.
BOUND = {
    ("1", "optimal"): 0.76,
    ("1", "uniform"): 0.86,
    ("2", "optimal"): 19.8,
    ("2", "uniform"): 24.7,
    ("3", "optimal"): 79.0,
    ("3", "uniform"): 269.0,
}

# Table 1 of Bertail, Chambaz and Joly, "Practical targeted learning from large data sets by survey
# sampling", for each of SIZES.
COVERAGE = {
    ("1", "optimal"): (0.957, 0.971, 0.970, 0.920, 0.861),
    ("1", "uniform"): (0.963, 0.968, 0.964, 0.916, 0.874),
    ("2", "optimal"): (0.955, 0.986, 0.991, 0.990, 0.985),
    ("2", "uniform"): (0.945, 0.978, 0.983, 0.989, 0.986),
    ("3", "optimal"): (0.987, 0.994, 0.997, 1.000, 0.998),
    ("3", "uniform"): (0.910, 0.994, 0.995, 0.999, 1.000),
}
N_VARIANCE = {
    ("1", "optimal"): (0.946, 0.972, 0.961, 1.334, 1.601),
    ("1", "uniform"): (1.010, 0.981, 1.060, 1.282, 1.664),
    ("2", "optimal"): (20.14, 16.08, 16.34, 16.69, 17.20),
    ("2", "uniform"): (25.49, 21.46, 20.69, 20.01, 20.23),
    ("3", "optimal"): (86.85, 70.15, 73.32, 65.54, 73.98),
    ("3", "uniform"): (518.5, 264.6, 253.8, 228.3, 242.7),
}
SIGMA_N = {
    ("1", "optimal"): (1.149, 1.199, 1.210, 1.213, 1.214),
    ("1", "uniform"): (1.219, 1.265, 1.277, 1.283, 1.284),
    ("2", "optimal"): (26.01, 25.84, 25.83, 25.89, 25.88),
    ("2", "uniform"): (30.32, 32.00, 32.17, 32.45, 32.38),
    ("3", "optimal"): (184.2, 175.7, 174.5, 174.0, 174.2),
    ("3", "uniform"): (549.6, 627.7, 629.4, 642.7, 644.5),
}
