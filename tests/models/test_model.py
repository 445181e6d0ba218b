"""The trained model, and the files that store it."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pinnproj_fast as pp

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = (torch.arange(256, dtype=torch.float64) + 0.5) / 128


@pytest.fixture(scope="module")
def result():
    small = {"collocation_points": 200, "hidden_layers": 2, "max_evaluations": 50}
    small |= {"preset": "paper"}
    return pp.train(pp.problem("reaction-diffusion"), **small)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("run")
    result.save(path)
    return path


@given(t=st.floats(0, 0.99))
def test_it_conserves_between_the_frames(result, t):
    u, targets = result.model(t, X), result.model._targets
    time = torch.tensor(t, dtype=torch.float64)
    assert u.sum().item() / 128 == pytest.approx(targets["linear"](time).item(), rel=1e-13)
    assert (u**2).sum().item() / 128 == pytest.approx(targets["quadratic"](time).item(), rel=1e-13)
    assert u.sum().item() / 128 == pytest.approx(0.8820814 * np.exp(t / 2), rel=1e-6)


def test_it_conserves_where_the_network_is_nearly_flat(result):
    model = copy.deepcopy(result.model)
    with torch.no_grad():  # The last layer's weights, and its bias.
        model.theta[-1 - model._network.layer_sizes[-2] :] *= 1e-6
        model.theta[-1] = 3
    t = torch.linspace(0, 0.99, 9, dtype=torch.float64)
    u = model(t[:, None], X).detach()
    for name, power in (("linear", 1), ("quadratic", 2)):
        np.testing.assert_allclose((u**power).sum(1) / 128, model._targets[name](t), rtol=1e-13)


def test_points_may_come_in_any_order_shape_and_type(result):
    t = torch.linspace(0, 0.99, 9, dtype=torch.float64)
    grid, order = result.model(t[:, None], X), torch.randperm(9 * 256)
    flat = [axis.flatten()[order] for axis in torch.meshgrid(t, X, indexing="ij")]
    torch.testing.assert_close(result.model(*flat), grid.flatten()[order])
    assert result.model(*(axis[:, None].float() for axis in flat)).shape == (9 * 256, 1)
    assert result.model(0.99, X.float()).dtype == torch.float32
    assert result.model(t.numpy()[::-1], 1).dtype == torch.float64
    assert result.model(t[:0], X[:0]).shape == (0,)


def test_derivatives_are_the_same_in_chunks_and_under_transforms(result, monkeypatch):
    model = result.model
    t, x = (torch.tensor(v, dtype=torch.float64) for v in ([0.2, 0.2, 0.7], [0.1, 1.0, 1.5]))
    second = torch.func.vmap(torch.func.hessian(model))(t, x)
    monkeypatch.setattr(model, "_chunk", 2)
    inputs = t.requires_grad_(), x.requires_grad_()
    assert torch.autograd.gradcheck(model, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(model, inputs)

    def u_tt_and_its_gradient():
        (u_t,) = torch.autograd.grad(model(t, x).sum(), t, create_graph=True)
        (u_tt,) = torch.autograd.grad(u_t.sum(), t, create_graph=True)
        return u_tt, torch.autograd.grad(u_tt.square().sum(), model.theta)[0]

    chunked = u_tt_and_its_gradient()
    monkeypatch.undo()
    torch.testing.assert_close(chunked, u_tt_and_its_gradient())
    torch.testing.assert_close(chunked[0], second)


def test_bad_calls_are_explained(result):
    with pytest.raises(pp.InputError, match=r"t = 1\.5 is outside"):
        result.model(1.5, X)
    with pytest.raises(pp.InputError, match="broadcast"):
        result.model(X[:3], X)
    with pytest.raises(TypeError, match=r"model\(t, x\)"):
        result.model(0.0, X, X)


def test_saved_files_agree_with_each_other(result, folder):
    assert torch.load(folder / "model.pt", weights_only=True)["format_version"] == 7
    assert json.loads((folder / "metrics.json").read_text()) == result.metrics
    assert (folder / "summary.png").read_bytes().startswith(b"\x89PNG")
    saved, model = np.load(folder / "prediction.npz"), pp.load_model(folder / "model.pt")
    assert np.array_equal(model(saved["t"][:, None], saved["x"]).detach().float(), saved["u"])
    u, exact = saved["u"].astype(float), pp.problem("reaction-diffusion").reference.u
    recomputed = {
        "error_u": np.linalg.norm(u - exact) / np.linalg.norm(exact),
        "error_linear": abs(u @ saved["weight"] - saved["linear"]).sum(),
        "error_quadratic": abs(u**2 @ saved["weight"] - saved["quadratic"]).sum(),
    }
    assert {name: result.metrics[name] for name in recomputed} == pytest.approx(
        recomputed, rel=1e-5
    )


def test_a_saved_run_is_replaced_only_when_asked(result, tmp_path):
    (tmp_path / "model.pt").write_text("earlier")
    with pytest.raises(pp.InputError, match="overwrite"):
        result.save(tmp_path)
    assert (tmp_path / "model.pt").read_text() == "earlier"
    result.save(tmp_path, overwrite=True)
    assert torch.equal(pp.load_model(tmp_path).theta, result.model.theta)


def test_a_full_disk_leaves_the_earlier_files(result, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model.pt").write_text("earlier")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(pp.InputError, match="No space left"):
        result.save(tmp_path, overwrite=True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("model.pt", "earlier")
    ]


@pytest.mark.parametrize("name", ["smooth", "nearest", "periodic"])
def test_version_1_files_still_open(name):
    run = FIXTURES / "v1" / name
    saved, metrics = np.load(run / "prediction.npz"), json.loads((run / "metrics.json").read_text())
    assert saved["format_version"] == metrics["format_version"] == 1
    found = pp.load_model(run / "model.pt")(*np.ix_(*(saved[a] for a in "txy" if a in saved)))
    np.testing.assert_allclose(found.detach(), saved["u"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["complex", "system"])
def test_version_2_files_still_open(name):
    saved = np.load(FIXTURES / "v2" / name / "prediction.npz")
    found = pp.load_model(FIXTURES / "v2" / name)(saved["t"][:, None], saved["x"])
    np.testing.assert_allclose(found.detach(), saved["u"], rtol=0, atol=1e-12)


def test_a_version_3_file_opens_with_its_axes_its_weight_and_its_pieces():
    saved, model = np.load(FIXTURES / "v3" / "prediction.npz"), pp.load_model(FIXTURES / "v3")
    assert model.axes == ("t", "r", "s")
    found = model(*np.ix_(saved["t"], saved["r"], saved["s"])).detach()
    np.testing.assert_allclose(found, saved["u"], rtol=0, atol=1e-12)
    np.testing.assert_allclose(saved["weight"], (1 + np.outer(saved["r"], saved["s"])) / 16)
    np.testing.assert_allclose(np.tensordot(found, saved["weight"]), saved["linear"], atol=1e-13)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("save", [torch.save, lambda x, path: path.write_bytes(pickle.dumps(x))])
def test_loading_runs_no_code(tmp_path, save):
    save({"format": Trap(tmp_path / "ran")}, tmp_path / "model.pt")
    with pytest.raises(pp.InputError, match="not a model"):
        pp.load_model(tmp_path / "model.pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 8}, "Upgrade"),
        ({"format": "other"}, "not written by"),
        ({"windows": []}, "damaged"),
        ({"parameters": torch.ones(3)}, "damaged"),
        ({"spans": [[-9, 9], [0, 2]]}, "damaged"),
        ({"coords": None}, "damaged"),
        ({"outcome": {"verdict": 3}}, "damaged"),
    ],
)
def test_wrong_contents_are_explained(folder, tmp_path, change, message):
    torch.save(torch.load(folder / "model.pt") | change, tmp_path / "model.pt")
    with pytest.raises(pp.InputError, match=message):
        pp.load_model(tmp_path / "model.pt")


def test_damaged_bytes_are_noticed(result, folder, tmp_path):
    whole = (folder / "model.pt").read_bytes()
    weight = result.model.theta.detach().numpy()[5].tobytes()
    for damaged in (b"", whole[:-100], whole.replace(weight, weight[::-1])):
        (tmp_path / "model.pt").write_bytes(damaged)
        with pytest.raises(pp.InputError, match="damaged"):
            pp.load_model(tmp_path / "model.pt")
    with pytest.raises(pp.InputError, match="no file"):
        pp.load_model(tmp_path / "absent.pt")
