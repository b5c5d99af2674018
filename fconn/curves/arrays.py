"""Plain arrays of curves, in which NaN marks what was not observed."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from fconn.errors import InputError
from fconn.resources import chunks

BATCH_VALUES = 2_000_000
COMPACT_VALUES = 250_000_000  # 2 GB in float64


def needs_compact(n_values: float) -> bool:
    """Whether a study with this many numbers in its curves holds them in single precision."""
    return n_values > COMPACT_VALUES


def subject_batches(values: np.ndarray) -> list[slice]:
    """Slices of the first axis, small enough that temporary copies of one do not matter."""
    return chunks(len(values), values[:1].size, BATCH_VALUES)


def take(values: np.ndarray, rows: list[int], columns: list[int], copy: bool = True) -> np.ndarray:
    """Some subjects and regions. Without `copy`, the rows must increase, and `values` is reused."""
    shape = (len(rows), values.shape[1], len(columns))
    which = slice(None) if columns == list(range(values.shape[2])) else columns
    taken = (
        np.empty(shape, values.dtype) if copy else values.ravel()[: np.prod(shape)].reshape(shape)
    )
    for place, row in enumerate(rows):
        taken[place] = values[row][:, which]
    return taken


def is_constant(values: np.ndarray, axis: int) -> np.ndarray:
    """Where the observed values along `axis` differ by rounding at most. Keeps the axis."""
    high = np.fmax.reduce(values, axis=axis, keepdims=True)
    low = np.fmin.reduce(values, axis=axis, keepdims=True)
    return ~(high - low > 1e-14 * np.abs(high))


def centre(values: np.ndarray, axis: int) -> np.ndarray:
    """Subtract the mean of the observed values along `axis`; unobserved values become 0.

    Constants become exactly 0: standardizing would blow their rounding error up into signal.
    """
    mean = values.mean(axis=axis, keepdims=True)
    if np.isnan(mean).any():
        centred = values - observed_mean(values, axis)
        centred[np.isnan(values)] = 0
    else:
        centred = values - mean
    if (constant := is_constant(values, axis)).any():
        centred *= ~constant
    return centred


class Centring(NamedTuple):
    """Takes the mean curves of a set of subjects from any batch of them, in float64."""

    mean: np.ndarray  # (n_times, n_regions)
    varies: np.ndarray  # False where all subjects agree, but for rounding

    @classmethod
    def of(cls, values: np.ndarray, subjects: np.ndarray) -> "Centring":
        total, counts = np.zeros(values.shape[1:]), np.zeros((values.shape[1], 1))
        extremes = np.full((2, *total.shape), np.nan)
        for subject in subjects:
            curves = values[subject]
            seen = ~np.isnan(curves[:, :1])
            total += curves if seen.all() else np.where(seen, curves, 0)
            counts += seen
            np.fmin(extremes[0], curves, out=extremes[0])
            np.fmax(extremes[1], curves, out=extremes[1])
        return cls(total / np.maximum(counts, 1), ~is_constant(extremes, axis=0)[0])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(subjects, n_times, n_regions), with 0 at censored volumes."""
        centred = values - self.mean
        centred[np.isnan(values[:, :, 0])] = 0
        if not self.varies.all():
            centred *= self.varies
        return centred


def scaled(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Subjects' curves demeaned, and divided by their root mean square over `axes`."""
    values = values.astype(float, copy=False)
    centred, missing = centre(values, axis=1), np.isnan(values)
    counts = np.maximum(np.sum(~missing, axis=axes, keepdims=True), 1)
    size = np.sqrt(np.square(centred).sum(axis=axes, keepdims=True) / counts)
    centred /= np.where(size > 0, size, 1)
    centred[missing] = np.nan
    return centred


def whole_volumes(values: np.ndarray) -> np.ndarray:
    """Censor, in place, each volume at which any region is NaN."""
    values[np.isnan(values).any(axis=-1)] = np.nan
    return values


def observed_mean(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean of the observed values along `axis`, 0 if there are none. Keeps the axis."""
    seen = ~np.isnan(values)
    total = values.sum(axis=axis, keepdims=True, where=seen, dtype=float)
    mean = total / np.maximum(seen.sum(axis=axis, keepdims=True), 1)
    return mean.astype(np.result_type(values, np.float32), copy=False)


def stack(data: Any, pad: bool = False, dtype: DTypeLike = float) -> np.ndarray:
    """One (n_subjects, n_times, n_regions) array; `pad` allows unequal lengths."""
    layout = "Curves must be real numbers of shape (n_subjects, n_times, n_regions)"
    try:
        if isinstance(data, Sequence) and len(data):
            check_column_order(data)
            data = _stack_list(list(map(real_array, data)), pad)
        values = real_array(data, dtype)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{layout}: {error}.") from None
    if values.ndim != 3 or 0 in values.shape:
        raise InputError(f"{layout}; got shape {values.shape}.")
    return values


def real_array(data: Any, dtype: DTypeLike | None = None) -> np.ndarray:
    """As `numpy.asarray`, which would drop a mask or an imaginary part. Masked values are NaN."""
    if np.iscomplexobj(data):
        raise TypeError("they are complex")
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(float), np.nan)
    return np.asarray(data, dtype)


def check_column_order(subjects: Iterable[Any]) -> None:
    """Data frames are read by position, so the same columns must come in the same order."""
    orders: dict[frozenset[Any], list[Any]] = {}
    for index, subject in enumerate(subjects):
        columns = list(getattr(subject, "columns", ()))
        if orders.setdefault(frozenset(columns), columns) != columns:
            raise InputError(
                f"Subject {index} has the same columns as an earlier one, in another order. "
                "Put them in one order, as with frame[first.columns]."
            )


def _stack_list(subjects: list[np.ndarray], pad: bool) -> np.ndarray:
    first = subjects[0].shape
    for index, subject in enumerate(subjects):
        if subject.shape[int(pad) :] != first[int(pad) :] or subject.ndim != 2:
            raise InputError(
                "Subjects must have one shape (n_times, n_regions); "
                f"subject 0 has shape {first} and subject {index} has {subject.shape}."
            )
    return pad_with_nan(subjects) if pad else np.stack(subjects)


def pad_with_nan(arrays: Sequence[np.ndarray], dtype: DTypeLike = float) -> np.ndarray:
    """Stack arrays that differ in length."""
    padded = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), np.nan, dtype)
    for row, array in zip(padded, arrays, strict=True):
        row[: len(array)] = array
    return padded
