"""Slow and obvious versions of what the library computes, and detectors to test on."""

import itertools

import numpy as np

import qmt_plugin as qmt


def born(states, effects):
    return np.einsum("iab,jba->ij", states, effects).real


def sampled(povm, probes, shots, seed):
    probabilities = np.clip(born(probes.states, povm.effects), 0, None)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    counts = np.random.default_rng(seed).multinomial(shots, probabilities)
    return qmt.TomographyData(probes, counts)


def hermitian_noise(shape, seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return (noise + noise.conj().swapaxes(-1, -2)) / 2


def random_states(count, dim, seed, rank=1):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(count, dim, rank)) + 1j * rng.normal(size=(count, dim, rank))
    states = roots @ roots.conj().swapaxes(1, 2)
    return states / np.einsum("iaa->i", states)[:, None, None]


def largest_subset_norm(deltas):
    subsets = np.array(list(itertools.product([0, 1], repeat=len(deltas))))
    return np.abs(np.linalg.eigvalsh(np.tensordot(subsets, deltas, 1))).max()


def flipped(povm, up=0.015, down=0.03):
    """Flip each bit of the outcome from 0 to 1 and from 1 to 0 with these probabilities."""
    confusion = np.ones((1, 1))
    while len(confusion) < len(povm):
        confusion = np.kron(confusion, [[1 - up, down], [up, 1 - down]])
    return qmt.POVM(np.tensordot(confusion, povm.effects, 1))


def assert_physical(povm, tolerance=1e-12):
    effects = povm.effects
    assert np.abs(effects - effects.conj().swapaxes(1, 2)).max() <= tolerance
    assert np.linalg.eigvalsh(effects).min() >= -tolerance
    assert np.abs(effects.sum(axis=0) - np.eye(povm.dim)).max() <= tolerance
