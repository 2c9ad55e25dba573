"""exp, log and random numbers on float32 lanes, each good to about one part in a million."""

import math
from typing import Any

import numpy as np

from unbleed.compiled import inline
from unbleed.custom_steps.kernels.lanes import floats, lane_numbers, reinterpret, sqrt, where

Vector = Any  # a value of type `Lanes`, which exists only inside a kernel
_LOG_2 = math.log(2)
_ROUNDER = 1.5 * 2**23 + 127  # adding it leaves a rounded, biased exponent in the lowest bits
_BITS_OF_SQRT_HALF = 0x3F3504F3


def stream_keys(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Two words for each independent stream of random lanes."""
    return rng.bit_generator.random_raw((*shape, 1)).view(np.int32)


@inline
def maximum(left: Vector, right: Vector) -> Vector:
    return where(left > right, left, right)


@inline
def minimum(left: Vector, right: Vector) -> Vector:
    return where(left < right, left, right)


@inline
def exp(value: Vector) -> Vector:
    """For values up to 80. Those below -60 count as -60, so products never turn denormal."""
    value = where(value > -60.0, value, -60.0)
    rounded = value * (1 / _LOG_2) + _ROUNDER
    r = value - (rounded - _ROUNDER) * _LOG_2
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * reinterpret(reinterpret(rounded) << 23)


@inline
def log(value: Vector) -> Vector:
    """For positive, normal values."""
    bits = reinterpret(value) + (0x3F800000 - _BITS_OF_SQRT_HALF)
    mantissa = reinterpret((bits & 0x007FFFFF) + _BITS_OF_SQRT_HALF)
    t = (mantissa - 1) / (mantissa + 1)
    u = t * t
    series = t * (2 + u * (2 / 3 + u * (2 / 5 + u * (2 / 7))))
    return floats((bits >> 23) - 127) * _LOG_2 + series


@inline
def _scramble(word: Vector) -> Vector:
    # The multipliers and shifts of MurmurHash3's finaliser.
    word = (word ^ (word >> 16)) * 0x85EBCA6B
    word = (word ^ (word >> 13)) * 0xC2B2AE35
    return word ^ (word >> 16)


@inline
def random_bits(first_key: int, second_key: int, counter: int) -> Vector:
    """Words `counter`, `counter` + 1, ... of a stream: the same on whichever thread asks."""
    return _scramble(_scramble(lane_numbers() + counter + first_key) ^ second_key)


@inline
def uniform(bits: Vector) -> Vector:
    """On (0, 1], from the upper 31 bits."""
    return (floats(bits >> 1) + 0.5) * 2.0**-31


@inline
def normal_pair(radius_bits: Vector, angle_bits: Vector) -> tuple[Vector, Vector]:
    """Two independent standard normals, by the Box-Muller transform."""
    radius = sqrt(log(uniform(radius_bits)) * -2.0)
    a = (uniform(angle_bits) - 0.5) * math.pi
    b = a * a
    sine = 1 / 120 + b * (-1 / 5040 + b * (1 / 362880 - b * (1 / 39916800)))
    sine = a * (1 + b * (-1 / 6 + b * sine))
    cosine = 1 + b * (-1 / 2 + b * (1 / 24 + b * (-1 / 720 + b * (1 / 40320 - b * (1 / 3628800)))))
    # The angle covers the right half of the circle; the bit left over picks the half.
    return radius * sine, reinterpret(reinterpret(radius * cosine) ^ (angle_bits << 31))
