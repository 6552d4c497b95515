"""Whether two machines agree in the last digits and random draws that the samplers rely on."""

import hashlib
import math

import numpy as np


def arithmetic_digest():
    """It uses nothing of the package, so no change to the package can alter it."""
    random = np.random.default_rng(1)
    numbers, matrix = 20 * random.random(20_000), random.standard_normal((6, 6))
    results = [
        random.integers(1000, size=100),
        random.choice(3, 100, p=[0.1, 0.4, 0.5]),
        np.exp(numbers),
        np.log(numbers),
        5**numbers,
        [(math.exp(number), math.log(number), 5**number) for number in numbers.tolist()],
        np.einsum("ij,nj->ni", matrix, matrix),
        np.linalg.inv(matrix),
    ]
    return hashlib.sha256(b"".join(np.array(result).tobytes() for result in results)).hexdigest()
