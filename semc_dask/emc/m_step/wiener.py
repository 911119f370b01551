"""A Wiener filter that learns its prior from the data.

For each degree, data (ring, column) are a design matrix (ring, r) times amplitudes (r, column), plus
noise of unit variance. The columns are the 2l + 1 real harmonics of that degree. Two things are learnt:

- How much each degree and r holds, by maximising the marginal likelihood.
- Which mixtures of columns the particle uses. One that is symmetric or long uses few, at every radius,
  so its bright shells show which part of its faint ones is noise. Cross-validation decides how far
  to trust that, and leaves a particle without such structure alone.
"""

import numpy as np

_LEARNING_STEPS = 8
_FOLDS = 4
_TRUST = np.array([0, 0.1, 0.25, 0.5, 0.7, 0.85, 0.93, 0.97])


def excess_noise(design: np.ndarray, data: list[np.ndarray]) -> float:
    """How many times too small the stated noise is, judged by what no amplitudes can explain. At least 1.

    Counts that are not independent photons, or a model that is still far off, would otherwise be fitted as signal.
    """
    n_spare = design.shape[1] - design.shape[2]
    if n_spare <= 0:
        return 1.0
    spare = np.linalg.qr(design, "complete")[0][:, :, -n_spare:]
    squares = sum(np.sum((axes.T @ part) ** 2) for axes, part in zip(spare, data, strict=True))
    return float(np.sqrt(max(squares / (n_spare * sum(part.shape[1] for part in data)), 1)))


def learn_variance(design: np.ndarray, data: list[np.ndarray]) -> np.ndarray:
    """The prior variance (degree, r) of the amplitudes, for a design (degree, ring, r).

    It is a product of one factor per degree and one per r, which are fitted in turn.
    """
    n_columns = np.array([part.shape[1] for part in data])
    scatter = np.stack([part @ part.T for part in data])
    transposed = design.transpose(0, 2, 1)
    gram, projected = transposed @ design, transposed @ scatter @ design
    signal = max(np.trace(scatter.sum(0)) - n_columns.sum() * design.shape[1], 1.0)
    variance = np.full((len(design), design.shape[2]), signal / (n_columns @ (design**2).sum((1, 2)) + 1e-30))
    for step in range(_LEARNING_STEPS):
        inverse = np.linalg.inv(gram * variance[:, None, :] + np.eye(design.shape[2]))
        # At the maximum, the power seen along each basis function is the power due there.
        seen = np.maximum(((inverse @ projected) * inverse).sum(2) * variance, 0)
        expected = np.maximum((inverse * gram).sum(2) * variance * n_columns[:, None], 0)
        variance *= (seen.sum(step % 2, keepdims=True) + 1) / (expected.sum(step % 2, keepdims=True) + 1)
    return variance


def _used_axes(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axes (column, axis) along which weighted rows (row, column) hold more than their noise, and how much more."""
    weighted = rows * np.sqrt(weights)[:, None]
    power, mixtures = np.linalg.eigh(weighted @ weighted.T)
    used = power > weights.sum() + 1e-10 * power.max(initial=0)
    return weighted.T @ mixtures[:, used] / np.sqrt(power[used]), power[used] - weights.sum()


class Filter:
    """The filter of one degree."""

    def __init__(self, design: np.ndarray, variance: np.ndarray, data: np.ndarray) -> None:
        modes, strengths, mixing = np.linalg.svd(design * np.sqrt(variance), full_matrices=False)
        self._modes, self._amplitudes = modes.T, np.sqrt(variance)[:, None] * mixing.T * strengths
        ratio, rows = strengths**2, modes.T @ data
        # The axes that filter a row are learnt from the other rows, so that its noise cannot vouch for itself.
        self._folds = [np.arange(len(rows)) % _FOLDS == fold for fold in range(_FOLDS)]
        self._axes, shares, misfit, n_columns = [], [], np.zeros(len(_TRUST)), rows.shape[1]
        for fold in self._folds:
            axes, power = _used_axes(rows[~fold], ratio[~fold] / (1 + ratio[~fold]) ** 2)
            self._axes.append(axes)
            # The last entry stands for all other axes, which hold no more than noise.
            counts = np.append(np.ones(len(power)), n_columns - len(power))
            relative = np.append(power, 0) * n_columns / power.sum() if len(power) else np.ones(1)
            shares.append(1 + _TRUST[:, None] * (relative - 1))
            total, along = 1 + ratio[fold, None] * shares[-1][:, None, :], (rows[fold] @ axes) ** 2
            squares = np.column_stack([along, (rows[fold] ** 2).sum(1) - along.sum(1)])
            misfit += (squares / total + counts * np.log(total)).sum((1, 2))
        best = np.argmin(misfit)
        self._gains = [
            share[best] / (1 + ratio[fold, None] * share[best]) for fold, share in zip(self._folds, shares, strict=True)
        ]

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """The posterior mean of the amplitudes (r, column)."""
        rows = self._modes @ data
        for fold, axes, gain in zip(self._folds, self._axes, self._gains, strict=True):
            rows[fold] = rows[fold] * gain[:, -1:] + (rows[fold] @ axes * (gain[:, :-1] - gain[:, -1:])) @ axes.T
        return self._amplitudes @ rows
