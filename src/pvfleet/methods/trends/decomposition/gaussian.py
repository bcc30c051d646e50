"""Linear algebra for a series that is white noise plus Markov processes. Nothing here is about solar plants."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pvfleet.methods.arrays import Floats


@dataclass(frozen=True)
class Process:
    """x[d] = carry[d] · x[d − 1] + a normal variate with `variance[d]`. The first carry is 0."""

    carry: Floats
    variance: Floats

    @staticmethod
    def stationary(time: Floats, deviation: float, days: float) -> "Process":
        """With the covariance deviation² · exp(−|Δt| / days), which is an AR(1) process where no day is missing."""
        carry = np.exp(-np.diff(time, prepend=-np.inf) / days)
        return Process(carry, deviation**2 * (1 - carry**2))


class Covariance:
    """Σ = diag(white) + the processes' covariances, in time that grows only with the number of days.

    Each process has a tridiagonal precision Q. With W = diag(1 / white), and Z adding the processes up, Woodbury's
    identity gives Σ⁻¹ = W − W Z P⁻¹ Zᵀ W. Ordered day by day, P = Q + Zᵀ W Z is a band matrix.
    """

    def __init__(self, white: Floats, processes: Sequence[Process]) -> None:
        from scipy.linalg import cholesky_banded

        self._weight, self._count = 1 / white, len(processes)
        band = np.zeros((self._count + 1, len(white), self._count))
        for index, process in enumerate(processes):
            link = np.append(process.carry[1:] / process.variance[1:], 0)
            band[: self._count - index, :, index] = self._weight
            band[0, :, index] += 1 / process.variance + link * np.append(process.carry[1:], 0)
            band[-1, :, index] = -link
        self._factor = cholesky_banded(band.reshape(self._count + 1, -1), lower=True, check_finite=False)
        variances = [white, *(process.variance for process in processes)]
        self.log_determinant = float(2 * np.log(self._factor[0]).sum() + np.log(variances).sum())

    def _weighted(self, columns: Floats) -> Floats:
        """Zᵀ W · columns, laid out as LAPACK wants it."""
        return np.repeat(columns.T * self._weight, self._count, axis=1).T

    def processes_in(self, columns: Floats) -> Floats:
        """The expected value of each process, given each column, as days × processes × columns."""
        from scipy.linalg import cho_solve_banded

        solved = cho_solve_banded((self._factor, True), self._weighted(columns), overwrite_b=True, check_finite=False)
        return np.asarray(solved.reshape(len(columns), self._count, -1))

    def solve(self, columns: Floats) -> Floats:
        """Σ⁻¹ · columns."""
        return np.asarray((columns - self.processes_in(columns).sum(axis=1)) * self._weight[:, None])

    def _halves(self, columns: Floats) -> tuple[Floats, Floats]:
        """A and B, for which Xᵀ Σ⁻¹ X = Aᵀ A − Bᵀ B. With P = L Lᵀ, that takes half of the work of `solve`."""
        from scipy.linalg.lapack import dtbtrs

        explained = dtbtrs(self._factor, self._weighted(columns), uplo="L", overwrite_b=True)[0]
        return columns * np.sqrt(self._weight)[:, None], explained

    def products(self, columns: Floats) -> Floats:
        """Xᵀ Σ⁻¹ X."""
        whole, explained = self._halves(columns)
        return np.asarray(whole.T @ whole - explained.T @ explained)

    def squares(self, columns: Floats) -> Floats:
        """The diagonal of `products`."""
        whole, explained = (np.einsum("dc,dc->c", half, half) for half in self._halves(columns))
        return np.asarray(whole - explained)


@dataclass(frozen=True)
class Regression:
    """The posterior of y = X β + noise, where each β is normal around zero a priori."""

    mean: Floats
    covariance: Floats
    log_evidence: float
    """ln p(y), less what it would be if every β were zero."""

    @staticmethod
    def of(gram: Floats, score: Floats, prior_deviation: Floats) -> "Regression":
        """The posterior from `gram`, which is Xᵀ Σ⁻¹ X, and `score`, which is Xᵀ Σ⁻¹ y."""
        scales = np.outer(prior_deviation, prior_deviation)
        precision = np.eye(len(score)) + gram * scales
        covariance = np.linalg.inv(precision) * scales
        mean = covariance @ score
        return Regression(mean, covariance, float(0.5 * (score @ mean - np.linalg.slogdet(precision)[1])))
