"""A small random extractor on disk, and its estimates by plain numpy."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from kaldipy.feat import SpliceOptions, cmvn_stats, splice_frames
from kaldipy.gmm import AmDiagGmm
from kaldipy.io.serial import write_object


@dataclass
class MadeUp:
    """Its sizes are multiples of no vector's width. It applies no CMVN, which has its own tests."""

    folder: Path
    num_gaussians: int = 21
    dim: int = 7
    binary: bool = True
    offset = 5.0
    splice = SpliceOptions(left_context=2, right_context=1)

    def __post_init__(self):
        random, count = np.random.default_rng(0), self.num_gaussians
        self.lda = random.normal(0, 0.3, (6, 5 * 4 + 1)).astype(np.float32)
        means, variances = random.normal(size=(count, 6)), random.uniform(0.5, 2, (count, 6))
        self.ubm = AmDiagGmm.from_moments([0, count], np.full(count, 1 / count), means, variances)
        self.means = random.normal(0, 0.5, (count, 6, self.dim))
        roots = random.normal(0, 0.3, (count, 6, 6))
        self.precisions = roots @ roots.transpose(0, 2, 1) + np.eye(6)
        self.folder.mkdir(exist_ok=True)
        self.save("final.ie", self.write_subspace)
        self.save("final.dubm", self.ubm.write_mixture)
        self.save("final.mat", lambda writer: writer.matrix(self.lda))
        self.save("global_cmvn.stats", lambda writer: writer.matrix(cmvn_stats(self.features(50))))
        (self.folder / "splice.conf").write_text("--left-context=2\n--right-context=1\n")
        (self.folder / "online_cmvn.conf").write_text("--norm-means=false  # for the tests\n")

    def save(self, name, write):
        write_object(self.folder / name, write, binary=self.binary)

    def write_subspace(self, writer, weights=(0, 0)):
        writer.token("<IvectorExtractor>", "<w>")
        writer.matrix(np.ones(weights))
        writer.token("<w_vec>")
        writer.vector(np.ones(len(self.means)))
        writer.token("<M>")
        writer.int32(len(self.means))
        for mean in self.means:
            writer.matrix(mean)
        writer.token("<SigmaInv>")
        for precision in self.precisions:
            writer.symmetric(precision)
        writer.token("<IvectorOffset>")
        writer.real(self.offset, double=True)
        writer.token("</IvectorExtractor>")

    def features(self, count, seed=1):
        return np.random.default_rng(seed).normal(0.3, 1, (count, 5)).astype(np.float32)

    def terms(self, features, options, weights=None):
        """Each frame's count, linear term and quadratic term."""
        frames = splice_frames(features, self.splice) @ self.lda[:, :-1].T + self.lda[:, -1]
        scores = np.c_[frames, frames**2, np.ones(len(frames))] @ self.ubm.coefficients.T
        weights = np.ones(len(frames)) if weights is None else weights
        posteriors = np.zeros_like(scores)
        for row, score, weight in zip(posteriors, scores, weights):
            best = np.argsort(-score)[: options.num_gselect]
            shares = np.exp(score[best] - score.max())
            least = min(options.min_post / max(weight, 1e-9), 0.99)
            shares[1:] *= shares[1:] > least
            shares[1:] *= shares[1:] >= least * shares.sum()
            row[best] = options.posterior_scale * weight * shares / shares.sum()
        linear = self.precisions @ self.means
        quadratic = self.means.transpose(0, 2, 1) @ linear
        return (
            posteriors.sum(axis=1),
            np.einsum("tg,tf,gfi->ti", posteriors, frames, linear),
            np.einsum("tg,gij->tij", posteriors, quadratic),
        )

    def solve(self, count, linear, quadratic, options):
        scale = min(1, options.max_count / count) if options.max_count else 1
        prior = self.offset * np.eye(self.dim)[0]
        return np.linalg.solve(scale * quadratic + np.eye(self.dim), scale * linear + prior) - prior

    def ivectors(self, features, frames, options, weights=None):
        sums = [np.cumsum(term, axis=0) for term in self.terms(features, options, weights)]
        return np.array([self.solve(*(each[t] for each in sums), options) for t in frames])


@pytest.fixture(scope="session")
def made_up(tmp_path_factory):
    return MadeUp(tmp_path_factory.mktemp("extractor"))


@pytest.fixture
def make(tmp_path):
    return lambda **sizes: MadeUp(tmp_path / "ivector", **sizes)
