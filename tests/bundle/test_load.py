import hashlib
import json
import shutil
from pathlib import Path

import pytest

from bmsd.bundle import load_bundle
from bmsd.bundle.load import shipped_names
from bmsd.errors import InputError
from bmsd.estimation.methods.registry import METHODS
from tests.drives import drive, estimator, run, soc_errors, write_table

# One bundle of each format version. These files are never replaced.
SAMPLES = sorted((Path(__file__).parent / "samples").iterdir())


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(load_bundle("nmc").folder, tmp_path / "model"))


def edit(folder, change):
    manifest = json.loads((folder / "manifest.json").read_text())
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))


def replace_network(folder, content):
    (folder / "narx_1.onnx").write_bytes(content)
    edit(folder, lambda m: m["checksums"].update({"narx_1.onnx": hashlib.sha256(content).hexdigest()}))


DAMAGE = {
    "narx_1.onnx: damaged": lambda f: (f / "narx_1.onnx").write_bytes(b"cut"),
    "narx_1.onnx: cannot read": lambda f: (f / "narx_1.onnx").unlink(),
    "narx_1.onnx: not a usable ONNX": lambda f: replace_network(f, b"text"),
    "narx_1.onnx: it takes": lambda f: replace_network(f, load_bundle("nmc-48v").files["classifier.onnx"]),
    "manifest.json: cannot read": lambda f: (f / "manifest.json").unlink(),
    "manifest.json: not valid JSON": lambda f: (f / "manifest.json").write_text("{"),
    "manifest.json: not a bmsd manifest": lambda f: (f / "manifest.json").write_text("[]"),
    "version 99 is newer": lambda f: edit(f, lambda m: m.update(format_version=99)),
    "cell.series": lambda f: edit(f, lambda m: m["cell"].pop("series")),
    "must be positive": lambda f: edit(f, lambda m: m["cell"].update(capacity_ah=0)),
    "parts.narx.soh": lambda f: edit(f, lambda m: m["parts"]["narx"].update(soh="new")),
    "inputs are not those": lambda f: edit(f, lambda m: m["parts"]["narx"]["inputs"].reverse()),
    "checksums": lambda f: edit(f, lambda m: m["checksums"].update({"../other": "0"})),
    "--method narx-awsckf": lambda f: edit(f, lambda m: m["parts"].pop("narx")),
}


@pytest.mark.parametrize("words", DAMAGE)
def test_a_damaged_bundle_is_refused_with_its_file_and_cause(folder, words):
    DAMAGE[words](folder)
    with pytest.raises(InputError, match=words) as refusal:
        estimator(str(folder))
    assert str(folder) in str(refusal.value)


def test_an_unknown_model_lists_the_shipped_ones(bmsd, tmp_path):
    log = write_table(tmp_path / "log.csv", drive(300))
    done = bmsd("estimate", log, "--model", "ncm", "--output", tmp_path / "out.csv", code=2)
    assert (
        done.stderr == "bmsd: ncm: no such model: give a bundle's folder, or one of lfp, nimh, nmc, nmc-48v\n"
    )


@pytest.mark.parametrize("name", shipped_names())
def test_shipped_models_carry_their_credit_and_are_shared(name):
    bundle = load_bundle(name)
    assert bundle is load_bundle(name)
    assert bundle.manifest.credit
    assert bundle.simulated == (name in ("nmc-48v", "nimh"))
    assert estimator(name).advisor


def test_only_logs_of_many_ages_give_a_bank_and_a_classifier():
    assert len(load_bundle("nmc-48v").parts["narx"]["networks"]) == 4
    assert load_bundle("nmc-48v").parts["classifier"]["trigger"]["throughput"] == pytest.approx(12 / 60)
    assert len(load_bundle("nmc").parts["narx"]["networks"]) == 1
    assert "classifier" not in load_bundle("nmc").parts


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_every_format_version_still_gives_its_results(sample):
    expected = json.loads((sample / "expected.json").read_text())
    assert expected.keys() <= METHODS.keys()
    rows = drive(600, ideal=True)
    for method, rmse in expected.items():
        estimates = run(estimator(str(sample / "bundle"), soc=0.9, method=method), rows)
        assert (soc_errors(estimates, rows) ** 2).mean() ** 0.5 < rmse + 0.005, method
