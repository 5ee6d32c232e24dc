"""A slow solver on dense matrices, which shares no code with the product."""

import numpy as np
from scipy import optimize


def matrix_of(operator, shape):
    return np.stack([np.ravel(operator(unit.reshape(shape))) for unit in np.eye(np.prod(shape))], 1)


def shifted(image, y=0, x=0):
    return np.roll(image, (-y, -x), (0, 1))


def differences(shape):
    return [matrix_of(lambda x: np.roll(x, -1, axis) - x, shape) for axis in range(len(shape))]


def second_differences(shape):
    """yy, xy and xx in a plane."""
    return [
        matrix_of(operator, shape)
        for operator in (
            lambda x: shifted(x, y=1) - 2 * x + shifted(x, y=-1),
            lambda x: sum(i * j * shifted(x, y=i, x=j) for i in (-1, 1) for j in (-1, 1)) / 4,
            lambda x: shifted(x, x=1) - 2 * x + shifted(x, x=-1),
        )
    ]


def huber_sum(groups, corner):
    """x → Σ weight·huber(|Gx|) and its gradient, over (weight, matrices) groups."""

    def prior(x):
        value, slope = 0.0, 0.0
        for weight, matrices in groups:
            fields = [matrix @ x for matrix in matrices]
            length = np.sqrt(sum(np.abs(field) ** 2 for field in fields))
            value += weight * np.where(length < corner, length**2 / (2 * corner), length - corner / 2).sum()
            slope += weight * sum(m.T @ (f / np.maximum(length, corner)) for m, f in zip(matrices, fields, strict=True))
        return value, slope

    return prior


def least_squares(matrix, data):
    def fit(x):
        residual = matrix @ x - data
        return np.vdot(residual, residual).real / 2, matrix.conj().T @ residual

    return fit


def minimize(terms, start, lowest=None):
    """The objective as a function, and its least value. A complex `start` makes the unknown complex."""

    def total(x):
        values, slopes = zip(*(term(x.view(start.dtype)) for term in terms), strict=True)
        return sum(values), sum(slopes).view(float)

    flat = start.ravel().view(float)
    options = {"maxiter": 3000, "ftol": 1e-12, "maxcor": 30}
    found = optimize.minimize(total, flat, jac=True, bounds=[(lowest, None)] * flat.size, options=options)
    return lambda x: total(x.astype(start.dtype).ravel().view(float))[0], found.fun
