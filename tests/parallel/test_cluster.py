"""A real scheduler with worker processes, against the same work done here."""

import importlib.util
import itertools
import logging
import operator
import os
import re
import shutil
import socket
from pathlib import Path

import pytest

from benchmarks.local_cluster import LocalCluster
from kaldipy.errors import KaldipyError, UsageError
from kaldipy.io.datadir import DataDir
from kaldipy.io.streams import allow_pipes, read_bytes
from kaldipy.parallel.executor import ThreadExecutor, open_executor
from kaldipy.train.from_corpus import plan
from kaldipy.train.options import Schedule
from kaldipy.train.stages import MonoStage
from tests import cluster_work as work
from tests.synthetic import STAGES

cluster_module = pytest.importorskip("kaldipy.parallel.cluster")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "tests").mkdir()  # the workers look here first; kaldi-io installs a `tests` too
    (folder / "tests" / "__init__.py").touch()
    shutil.copy(work.__file__, folder / "tests")
    with LocalCluster(folder) as cluster:
        cluster.first = cluster.add_worker()
        yield cluster


@pytest.fixture
def executor(cluster):
    with open_executor(scheduler=cluster.address) as executor:
        yield executor


def test_map_streams_in_order(executor):
    squares = executor.map(work.square, itertools.count())
    assert list(itertools.islice(squares, 300)) == [n * n for n in range(300)]
    assert list(executor.map(work.square, [])) == []


def test_sums_have_the_shape_of_local_ones(executor):
    here, there = (each.shards(str, range(11)) for each in (ThreadExecutor(1), executor))
    assert there.reduce(operator.mul, work.pair, 2) == here.reduce(operator.mul, work.pair, 2)


def test_folder_pipes_warnings_and_errors_travel(executor, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    Path("here.txt").write_text("found")
    assert list(executor.map(read_bytes, ["here.txt"])) == [b"found"]
    with allow_pipes():
        assert list(executor.map(read_bytes, ["cat here.txt |"])) == [b"found"]
    with pytest.raises(KaldipyError, match="allow_pipes"):
        list(executor.map(read_bytes, ["cat here.txt |"]))
    shards = executor.shards(int, "123")
    with caplog.at_level(logging.WARNING, "kaldipy"):
        assert shards.reduce(work.complain, operator.add) == 6
    assert caplog.messages == ["odd 1", "odd 2", "odd 3"]
    with pytest.raises(UsageError, match="not 2"):
        shards.reduce(work.refuse, operator.add, 2)


def test_features_and_decoding(run, cluster, synthetic, tmp_path, monkeypatch):
    shutil.copytree(synthetic.test, tmp_path / "test", ignore=shutil.ignore_patterns("data"))
    model = os.path.relpath(synthetic.graph("mono").parent, tmp_path)
    monkeypatch.chdir(tmp_path)
    where = f"--scheduler={cluster.address}"
    run("make-features", where, "test")
    assert (
        Path("test/data/feats.ark").read_bytes() == (synthetic.test / "data/feats.ark").read_bytes()
    )
    decode = "decode", f"--model={model}", "--utt2spk=test/utt2spk", "scp:test/feats.scp"
    assert run(*decode, where).stdout == run(*decode).stdout
    assert "no HCLG.fst" in run(*decode, where, "--graph=nowhere", status=1).stderr


def test_train_in_one_command(run, cluster, synthetic, tmp_path, monkeypatch):
    short = {"mono": MonoStage(schedule=Schedule(num_iters=3))}
    monkeypatch.setattr(plan, "choose_stages", lambda *arguments: short)
    data = DataDir.read(synthetic.train)
    piped = {key: f"cat {path} |" for key, path in data.table("wav.scp").items()}
    data = DataDir({**data.tables, "wav.scp": piped})
    data.subset(list(data.utt2spk)[:4]).write(tmp_path / "data")
    flags = f"--scheduler={cluster.address}", "--verbose=1"
    log = run("train", *flags, tmp_path / "data", tmp_path / "there").stderr
    run("train", tmp_path / "data", tmp_path / "here")
    assert re.search(r"model_stats: [1-9]\d+ bytes sent, [1-9]\d+ received, [\d.]+ CPU s", log)
    assert log.count("running 4 shell command(s)") == 1
    assert (tmp_path / "there/final.mdl").read_bytes() == (tmp_path / "here/final.mdl").read_bytes()


def test_a_killed_worker_changes_no_byte(run, cluster, synthetic, tmp_path, monkeypatch):
    victim, gather, steps = cluster.add_worker(), cluster_module._Link.gather, itertools.count()

    def gather_and_kill(*arguments):
        if next(steps) == 20:  # its tasks have been sent
            victim.kill()
        return gather(*arguments)

    monkeypatch.setattr(cluster_module._Link, "gather", gather_and_kill)
    source, *command = STAGES["tri3"]
    command += ["--nj=3", synthetic.train, synthetic.lang, synthetic.system(source)]
    log = run(*command, tmp_path / "there", f"--scheduler={cluster.address}").stderr
    run(*command, tmp_path / "here")
    assert "lost the worker" in log
    for name in ("final.mdl", "final.alimdl", "tree", "ali.1.gz", "ali.3.gz", "trans.1", "trans.3"):
        assert (tmp_path / "there" / name).read_bytes() == (tmp_path / "here" / name).read_bytes()


def test_shards_spread_to_a_new_worker_and_return_without_a_replay(cluster, executor):
    with_snapshots, without = executor.shards(work.Total, range(4)), executor.shards(int, "0123")
    for _ in range(3):
        with_snapshots.update(work.Total.plus, 10)
        without.update(operator.add, 10)
    newcomer = cluster.add_worker()
    assert with_snapshots.map(work.pid) == [cluster.first.pid] * 2 + [newcomer.pid] * 2
    assert without.map(int) == [30, 31, 32, 33]
    without.update(work.increment_or_die, newcomer.pid)
    assert without.map(int) == [31, 32, 33, 34]
    assert with_snapshots.map(tuple) == [(30, 3), (31, 3), (32, 0), (33, 0)]


def test_a_lost_scheduler_is_an_error(cluster, executor):
    shards = executor.shards(int, "12")
    assert shards.map(int) == [1, 2]
    cluster.scheduler.kill()
    with pytest.raises(KaldipyError, match="has gone"):
        shards.map(int)


def test_no_scheduler_is_one_line(run, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        port = unanswered.getsockname()[1]
        for address in (f"127.0.0.1:{port}", "tcp://127.0.0.1:port", f"odd://127.0.0.1:{port}"):
            error = run("make-features", f"--scheduler={address}", tmp_path, status=1).stderr
            assert error.count("\n") == 1
            assert f"no Dask scheduler answers at {address}" in error
        monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
        error = run("make-features", f"--scheduler=127.0.0.1:{port}", tmp_path, status=1).stderr
    assert "kaldipy[cluster]" in error
