"""The same inputs give the same model, however the run goes; other inputs are noticed."""

import shutil
from dataclasses import replace

import pytest

from kaldipy.parallel.executor import ThreadExecutor
from kaldipy.train.experiment import digest, products
from kaldipy.train.loop import train
from kaldipy.train.options import AlignmentOptions, Resources, Schedule
from kaldipy.train.stages import LdaMlltStage, MonoStage, SatStage
from kaldipy.transform.lda import LdaOptions

SHORT = {
    "schedule": Schedule(6, 3, "2 4"),
    "alignment": AlignmentOptions(nj=5),
    "num_gaussians": 90,
}
MONO = MonoStage(**SHORT)
STAGES = {
    None: MONO,
    "tri1": LdaMlltStage(num_leaves=48, lda=LdaOptions(dim=16), mllt_iters="2 4", **SHORT),
    "tri2": SatStage(num_leaves=48, fmllr_iters="2 4", **SHORT),
}


def iterations_run(stage, data, lang, output, *, kill_after=None, **keywords):
    done = []

    def note(iteration, _):
        done.append(iteration)
        if iteration == kill_after:
            raise KeyboardInterrupt

    train(stage, data, lang, output, on_progress=note, **keywords)
    return done


@pytest.mark.parametrize("source", STAGES)
def test_threads_mapping_and_a_kill_leave_the_result_alone(synthetic, tmp_path, source):
    inputs = STAGES[source], synthetic.train, synthetic.lang
    source = source and synthetic.system(source)
    train(*inputs, tmp_path / "plain", source=source, executor=ThreadExecutor(1))
    troubled = {
        "source": source,
        "executor": ThreadExecutor(3),
        "resources": Resources(max_memory=0, checkpoint_seconds=0),
    }
    with pytest.raises(KeyboardInterrupt):
        iterations_run(*inputs, tmp_path / "killed", kill_after=3, **troubled)
    assert iterations_run(*inputs, tmp_path / "killed", **troubled) == [4, 5]
    assert digest(products(tmp_path / "killed")) == digest(products(tmp_path / "plain"))
    assert not list(tmp_path.glob("killed/checkpoint*"))


def test_a_result_is_reused_only_while_nothing_has_changed(synthetic, tmp_path):
    data, lang = (shutil.copytree(f, tmp_path / f.name) for f in (synthetic.test, synthetic.lang))
    output, stage = tmp_path / "exp", replace(MONO, schedule=Schedule(2, 1, ""))

    def trains(stage=stage):
        return bool(iterations_run(stage, data, lang, output))

    assert trains()
    assert not trains()
    for path, old, new in [
        (data / "text", b"KO", b"MI"),
        (lang / "topo", b"0.75", b"0.7"),
        (output / "final.occs", b"[", b"[ 1"),
    ]:
        path.write_bytes(path.read_bytes().replace(old, new))
        assert trains(), path
    assert trains(replace(stage, power=0.3))


def test_a_checkpoint_of_other_options_is_not_resumed(synthetic, tmp_path):
    folders, often = (synthetic.test, synthetic.lang, tmp_path), Resources(checkpoint_seconds=0)
    with pytest.raises(KeyboardInterrupt):
        iterations_run(MONO, *folders, kill_after=2, resources=often)
    assert iterations_run(replace(MONO, num_gaussians=60), *folders) == [1, 2, 3, 4, 5]
