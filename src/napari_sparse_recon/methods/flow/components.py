"""This module reads the order and signs of a field's components, and checks them against its divergence."""

import itertools
import re
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ComponentCheck:
    """These decide when another reading of the components is suggested. All values are empirical."""

    min_cells: int = 100
    """With fewer cells of block means, one reading cannot be told from another."""
    min_divergence_fraction: float = 0.02
    """A reading whose divergence has less than this share of the gradients' energy is not questioned."""


_CHECK = ComponentCheck()


@dataclass(frozen=True)
class Components:
    """This maps the components as the user gave them to array-axis order, and back."""

    axes: tuple[int, ...]
    """For each component as given, its place in array-axis order."""
    signs: tuple[int, ...]

    def to_array_order(self, field: np.ndarray) -> np.ndarray:
        if self.axes == tuple(sorted(self.axes)) and min(self.signs) > 0:
            return field
        return np.stack([self.signs[c] * field[c] for c in np.argsort(self.axes)])

    def to_given_order(self, field: np.ndarray) -> np.ndarray:
        return np.stack([sign * field[axis] for axis, sign in zip(self.axes, self.signs, strict=True)])

    def __str__(self) -> str:
        letters = _letters(len(self.axes))
        return " ".join(
            f"{'-' if sign < 0 else ''}{letters[axis]}" for axis, sign in zip(self.axes, self.signs, strict=True)
        )


def parse_components(text: str | None, count: int | None = None) -> Components:
    """Read "x -y", "x,y,z" or "zyx"; None stands for `count` components in array-axis order."""
    written = re.sub(r"[\s,;]", "", (text or _letters(count or 3)).lower().replace("−", "-"))
    parts = re.findall("[-+]?[xyz]", written)
    named, letters = [part[-1] for part in parts], _letters(len(parts))
    if "".join(parts) != written or not parts or sorted(named) != sorted(letters):
        raise ValueError(
            f"components must name each of x and y, or of x, y and z, once, as in 'x -y'; or z alone. It is {text!r}."
        )
    if count not in (None, len(parts)):
        raise ValueError(f"components {text!r} names {len(parts)} components, but the field has {count}.")
    return Components(tuple(map(letters.index, named)), tuple(-1 if "-" in part else 1 for part in parts))


def _letters(count: int) -> str:
    """Return the axes' letters. A single component points through the plane."""
    return "z" if count == 1 else "zyx"[-count:]


def likelier_components(
    field: np.ndarray, known: np.ndarray, spacing: tuple[float, ...], given: Components
) -> tuple[Components, float] | None:
    """Return another reading of the components, if one has under half the divergence, and the ratio of the two.

    `field` is in array-axis order according to `given`.
    """
    moving = [axis for axis in range(-min(len(field), 3), 0) if field.shape[axis] > 2]
    if len(moving) < 2:
        return None
    # Means over blocks keep the noise from hiding the difference; thin vessels need smaller ones.
    for block in (4, 2, 1):
        slopes = _block_slopes(field, known, moving, block) / np.array([spacing[axis] for axis in moving])[:, None]
        if slopes.shape[-1] >= _CHECK.min_cells:
            break
    else:
        return None
    moments = np.einsum("can,dbn->cadb", slopes, slopes)

    def energy(order: tuple[int, ...], signs: tuple[int, ...]) -> float:
        terms = [(order.index(axis % len(field)), a) for a, axis in enumerate(moving)]
        return sum(signs[c] * signs[d] * moments[c, a, d, b] for c, a in terms for d, b in terms)

    kept, upright = tuple(range(len(field))), (1,) * len(field)
    orders = [kept] if len(moving) < len(field) else list(itertools.permutations(kept))
    if moving == [-2, -1] and len(field) == 3:  # stereo PIV: only the two within the plane may be swapped
        orders.append((0, 2, 1))
    # Reversing the whole flow changes nothing, so of two such twins the one with fewer reversals comes first.
    sign_choices = sorted(itertools.product((1, -1), repeat=len(field)), key=lambda signs: signs.count(-1))
    order, signs = min(itertools.product(orders, sign_choices), key=lambda reading: energy(*reading))
    now, best = energy(kept, upright), max(energy(order, signs), 0)
    if best >= now / 4 or now < _CHECK.min_divergence_fraction * np.einsum("caca", moments):
        return None
    composed = tuple(sign * signs[axis] for axis, sign in zip(given.axes, given.signs, strict=True))
    return Components(tuple(order[axis] for axis in given.axes), composed), float(np.sqrt(best / now))


def _block_slopes(field: np.ndarray, known: np.ndarray, axes: list[int], block: int) -> np.ndarray:
    """Return the slopes across each wholly known 2×2(×2) cell of block means, as (component, axis, sample)."""
    means = np.where(known, field, np.float32(np.nan))
    for axis in axes:
        lines = np.moveaxis(means, axis, 0)
        whole = len(lines) // block * block
        means = np.moveaxis(sum(lines[offset:whole:block] for offset in range(block)), 0, axis)  # type: ignore[arg-type]
    slopes = []
    for along in axes:
        slope = means.astype(float)
        for axis in axes:
            lines = np.moveaxis(slope, axis, 0)
            slope = np.moveaxis(lines[1:] - lines[:-1] if axis == along else lines[1:] + lines[:-1], 0, axis)
        slopes.append(slope.reshape(len(field), -1))
    stacked = np.stack(slopes, 1)
    return stacked[..., ~np.isnan(stacked[0, 0])]
