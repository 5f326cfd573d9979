"""Each demo at a small size."""

import importlib
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import assert_bracket
from scipy.stats import qmc

import rb_dolfinx as rb


@pytest.fixture
def demo(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "demos")
    monkeypatch.chdir(tmp_path)

    def run(name, **options):
        numbers = importlib.import_module(f"demo_{name}").main(**options)
        assert list(Path("results").glob(f"{name}*.png"))
        return numbers

    return run


def test_paper(demo, capsys):
    out = demo("paper", tests=4, cell_sizes=[10], epsilon=0.1, periods=[6, 12])
    curves, (row,) = out["curves"], out["rows"]
    assert curves["training"][-1] < curves["training"][0] / 100
    assert curves["output"][-1] < 1e-3
    assert (curves["output"] < curves["test"]).all()
    assert curves["corrector"][-1] < curves["corrector"][0] / 5
    assert curves["effectivity"].min() >= 1
    assert row["triangles"] == 98
    assert 0 < row["macro"] < 1e-2  # the paper has up to 4.7e-3
    assert "extrapolated" not in capsys.readouterr().out

    # In theory: order 1 for u* in L², at least ½ for the reconstruction, none for u* in H¹.
    smooth, reconstructed, uncorrected = out["rates"]
    assert smooth == pytest.approx(1, abs=0.15)
    assert 0.5 < reconstructed < 1
    assert abs(uncorrected) < 0.1
    assert out["errors"][-1, 1] < out["errors"][-1, 2] / 5


@pytest.mark.usefixtures("demo")
def test_paper_says_where_it_extrapolates(monkeypatch, capsys):
    tables = importlib.import_module("paper_tables")
    monkeypatch.setattr(tables, "CORRECTOR_SAMPLE", 1)
    (direct,) = tables.tables([10], [0.2])
    monkeypatch.setattr(tables, "DIRECT_LIMIT", 10)
    monkeypatch.setattr(tables, "TIMED_SAMPLE", 3)
    (sampled,) = tables.tables([10], [0.2])
    assert capsys.readouterr().out.count("(extrapolated)") == 1
    assert sampled["macro"] == pytest.approx(direct["macro"], rel=1e-3)


def test_fibre(demo):
    out = demo("fibre", n=30)
    # J. Bleyer, Numerical tours of computational mechanics with FEniCSx, in GPa.
    assert out["steel"].tensor[[0, 1, 0, 2], [0, 1, 1, 2]] == pytest.approx(
        [65.56, 65.56, 17.44, 24.06], rel=1e-3
    )
    assert_bracket(out["steel"], out["full"])
    assert demo("fibre", mesh="results/fibre.msh")["full"] == pytest.approx(out["full"])


def test_voxels(demo):
    out = demo("voxels", n=6, elements=6, tol=1e-2)
    # Timoshenko's graded beam, and its bending stress 12 M z at the chosen point.
    x = (np.arange(100) + 0.5) / 25
    moduli = out["model"].evaluate({"E": 30 - 5 * x}).engineering_constants()
    sag = 0.005 * 4 * np.mean(12 * (4 - x) ** 2 / moduli["Ex"] + 1.2 / moduli["Gxz"])
    assert out["deflection"] == pytest.approx(sag, rel=0.05)
    assert out["mean"][0] == pytest.approx(12 * 0.005 * 3.4 * 0.45, rel=0.1)
    assert out["peak"] > 2 * out["mean"][0]


@pytest.mark.filterwarnings("ignore:The file gives the voxel")
def test_scan(demo):
    out = demo("scan", n=12, tol=3e-2)
    cell, model, contrast, curve = (out[key] for key in ("cell", "model", "contrast", "curve"))
    assert cell.lattice == pytest.approx(6 * np.eye(3))
    assert model.certified
    assert (curve.lower[:, 0, 0] >= (1 - 3e-2) * curve.tensor[:, 0, 0]).all()

    # Options put this solve on the mesh, which shares no operator with the demo's.
    solids = {1: rb.Isotropic(E=1, nu=0.3), 2: rb.Isotropic(E=30, nu=0.3)}
    full = rb.Elasticity(cell, solids, petsc_options={"pc_type": "cholesky"}).solve().tensor
    assert_bracket(rb.load("results/scan.npz").evaluate({"E": 30.0}), full)

    binder, particles = cell.volume_fractions[1], cell.volume_fractions[2]
    assert (binder, particles) == pytest.approx((0.62, 0.35), abs=0.04)
    bulk, shear = 1 / 1.2, 1 / 2.6
    effective = curve.tensor[:, :3, :3].mean(axis=(1, 2))
    assert (np.diff(effective) > 0).all()
    # Voigt's bound holds for the elements too. With pores, Reuss's is zero.
    assert (effective < bulk * (binder + particles * contrast)).all()
    # At E = 1, a few pores in one solid: close to Hashin and Shtrikman's upper bound. That is for
    # the continuum, and the elements may exceed it.
    solid = binder + particles
    upper = solid * bulk / (1 + (1 - solid) * 3 * bulk / (4 * shear))
    assert effective[0] == pytest.approx(upper, rel=0.01)


def test_darcy(demo):
    out = demo("darcy", n=4)
    assert out["rate"] == pytest.approx(out["resolved rate"], rel=5e-3)
    assert out["error"] < 0.03


def test_nonperiodic(demo):
    errors = demo("nonperiodic", periods=16, window=2, n=8, tol=1e-2)
    value, gradient = ({name: pair[k] for name, pair in errors.items()} for k in range(2))
    assert value["windows"] < min(0.02, value["plain P1"] / 3)
    assert value["oversampled MsFEM"] < value["MsFEM"] < value["plain P1"] / 2
    assert gradient["oversampled MsFEM"] < gradient["MsFEM"] < 0.7 * gradient["windows"]


def test_nonlinear(demo):
    out = demo("nonlinear", n=24)
    assert out["error"] < 1 / 24**2
    *_, before, after, last = out["residuals"]
    assert after < before**1.5
    assert last < 1e-11


def test_plate(demo):
    out = demo("plate", n=7, resolution=1)
    plate = importlib.import_module("demo_plate")
    ply, parts, peaks = out["ply"], out["parts"], out["peaks"]
    load = plate.PULL * plate.HALF_WIDTH * plate.HALF_THICKNESS
    for part in parts.values():
        assert part.reaction(plate.plane(0))[0] == pytest.approx(-load, rel=1e-8)

    # The rule of mixtures, and Lekhnitskii's stress beside a hole in an infinite orthotropic plate.
    moduli = ply.solve({"fraction": plate.FRACTION}).engineering_constants()
    along, across, shear, nu = (moduli[name] for name in ("Ez", "Ex", "Gxz", "nuzx"))
    assert along == pytest.approx(0.55 * 230e9 + 0.45 * 3.5e9, rel=1e-3)
    factor = 1 + np.sqrt(2 * (np.sqrt(along / across) - nu) + along / shear)
    beside = parts["straight"].localize([0, plate.RADIUS, 0])
    stress = np.tensordot(beside.weights, beside.stress)[0]
    assert stress == pytest.approx(factor * plate.PULL, rel=0.02)

    # The worst element again: its gradient by DOLFINx, in the fibres' axes, in full cell solves.
    part, worst = parts["curved"], np.array([peaks["curved"].argmax()], np.int32)
    mesh, rule = part.u.function_space.mesh, part.field.tensor.ufl_element().custom_quadrature()[0]
    state = ufl.as_tensor(
        [*(ufl.grad(part.u)[i, :] for i in range(3)), ufl.SpatialCoordinate(mesh)]
    )
    found = []
    for *gradient, x in fem.Expression(state, rule).eval(mesh, worst).reshape(-1, 4, 3):
        flow = plate.velocity(x)
        fibre, normal = np.array([flow.real, flow.imag, 0]) / abs(flow), [0, 0, 1]
        frame = np.array([np.cross(normal, fibre), normal, fibre])
        turned = frame @ gradient @ frame.T
        strain = np.r_[turned.diagonal(), (turned + turned.T)[[1, 0, 0], [2, 2, 1]]]
        local = rb.localize(ply, {"fraction": 0.55 + 0.15 * (abs(flow) - 1)}, strain)
        epoxy = local.stress[local.phases == ply.cell.names["matrix"]]
        found.append(
            np.sqrt(4.5 * epoxy[..., :3].var(-1) + 3 * (epoxy[..., 3:] ** 2).sum(-1)).max()
        )
    assert peaks["curved"].max() == pytest.approx(max(found), rel=0.02)
    assert peaks["curved"].max() < peaks["straight"].max() / 2


def test_design(demo):
    out = demo("design", n=4, resolution=2, tol=0.1, steps=4)
    bracket, design, history = out["bracket"], out["design"], out["history"]
    assert (np.diff(history) > 0).all() and out["gain"] > 1.4
    # 64 cm³ of titanium at a density of 0.22, and the mass of the densities that were solved for.
    assert bracket.mass(design) == pytest.approx(bracket.mass(0 * design + 0.22), rel=1e-9)
    assert bracket.mass(design) == pytest.approx(64e-6 * 4430 * 0.22, rel=2e-3)
    assert bracket.density.x.array.mean() == pytest.approx(0.22, rel=2e-3)

    # Timoshenko's beam. Elements this coarse are a little stiffer.
    moduli = bracket.model.evaluate({"density": 0.22}).engineering_constants()
    sag = 4 * 0.08**3 / (moduli["Ex"] * 0.02 * 0.04**3) + 1.2 * 0.08 / (moduli["Gxz"] * 8e-4)
    assert 1 < history[0] * sag < 1.1

    random = np.random.default_rng(0)
    design, step = random.uniform(0.15, 0.35, design.shape), 1e-5 * random.normal(size=design.shape)
    difference = (bracket.stiffness(design + step)[0] - bracket.stiffness(design - step)[0]) / 2
    assert np.vdot(bracket.stiffness(design)[1], step) == pytest.approx(difference, rel=1e-5)

    if shutil.which("ccx"):
        subprocess.run(["ccx", "design_job"], cwd="results", check=True, timeout=60)
        force = float(Path("results/design_job.dat").read_text().split()[-1])
        assert -force / 1e-4 == pytest.approx(history[-1], rel=1e-6)


def test_random(demo, paper_model, capsys):
    out, many = demo("random", samples=20_000, tol=1e-3).values()
    ranges = paper_model.parameters
    points = qmc.scale(qmc.Sobol(5, seed=0).random(4096), *np.transpose([*ranges.values()]))
    tensors = paper_model.evaluate(dict(zip(ranges, points.T, strict=True))).tensor
    assert (np.abs(out["mean"] - tensors.mean(axis=0)) < out["sampling"] + out["reduction"]).all()
    assert out["sampling"][0, 0] == pytest.approx(1.96 * tensors[:, 0, 0].std() / 20_000**0.5, 0.03)
    assert 0 < out["reduction"].max() < 1e-3

    assert "Training with 25 parameters took" in capsys.readouterr().out
    conductivities = np.array([*many["mu"].values()])
    assert ((conductivities > 1).sum(axis=0) == many["counts"]).all()
    for count in (0, 12, 25):
        sample = many["counts"].tolist().index(count)
        full = many["problem"].solve({name: k[sample] for name, k in many["mu"].items()})
        assert (np.abs(many["tensors"][sample] - full.tensor) <= many["bounds"][sample]).all()
    assert many["reduction"].max() < 1e-2 * many["mean"][0, 0]
