import dataclasses
import datetime
import json
import pickle
import zlib
from decimal import Decimal

import h5py
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from numpy.testing import assert_array_equal
from pyro.infer import TraceEnum_ELBO

import pyro_contagion as pc
from pyro_contagion.models.description import DISTRIBUTIONS

pytestmark = pytest.mark.filterwarnings("ignore::pyro_contagion.errors.FitWarning")

DATA = pc.simulate(pc.DiNB(2), 20, 3, seed=0, replicates=2).data
GENES = DATA.table.index


def quick(model, data=DATA, method="cavi", **options):
    return pc.fit(model, data, method, **{"n_starts": 1, "max_iter": 2} | options)


def assert_same(a, b):
    """Equal down to types, names and the last bit, through every attribute."""
    if isinstance(a, np.ndarray | np.generic | torch.Tensor):
        assert_array_equal(a, b, strict=True)
        return
    assert type(a) is type(b)
    if isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True, check_index_type=True)
    elif isinstance(a, pd.Series):
        pd.testing.assert_series_equal(a, b, check_exact=True, check_index_type=True)
    elif isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a.keys() - {"_bound"}:
            assert_same(a[key], b[key])
    elif isinstance(a, torch.distributions.Distribution):
        assert (a.batch_shape, a.event_shape) == (b.batch_shape, b.event_shape)
        draw = a.sample()
        assert_same(a.log_prob(draw), b.log_prob(draw))
    elif isinstance(a, pc.Fit | pc.Counts | pc.MixedMembership | pc.Emission | pc.Assignment):
        assert_same(vars(a), vars(b))
    else:
        assert a == b


@pytest.fixture(scope="module")
def fit():
    return quick(pc.DiNB(2))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def reloaded(fit, path, **code):
    pc.save(fit, path)
    return pc.load(path, **code)


FLAVORS = ("basic", "normalized", "conditional", "smoothed")
BY_GENE = pd.DataFrame(np.linspace(0.1, 1, 40).reshape(20, 2), GENES)
CASES = [
    *((kind(2, flavor), "cavi", {}) for kind in (pc.DiP, pc.DiNB) for flavor in FLAVORS),
    (pc.DiNB(2, dispersion="gene", reference="empirical"), "cavi", {}),
    (pc.DiNB(2, amplitude="gene"), "svi", {}),
    (pc.DiNB(2, dispersion="epoch", alpha="symmetric"), "exact", {"seed": 2**70}),
    (pc.DiNB(2, "smoothed", subsample_size=10), "svi", {}),
    (pc.MixedMembership(2, emission="poisson", alpha=0.3), "svi", {"guide": "collapsed"}),
    (pc.DiP(2, priors={"mu": dist.Gamma(2.0, 0.1)}, reference=50), "cavi", {"tol": np.inf}),
    (pc.DiP(2, priors={"alpha": BY_GENE, "omega": BY_GENE[0]}), "cavi", {}),
    (pc.DiP(2, "conditional", {"rho": [0.1, 0.9], "reference": dist.Gamma(50.0, 0.5)}), "svi", {}),
    (pc.DiP(2, priors={"theta": dist.LogisticNormal(torch.zeros(1), torch.ones(1))}), "svi", {}),
]


@pytest.mark.parametrize(("model", "method", "options"), CASES, ids=repr)
def test_a_loaded_fit_equals_the_saved_one(model, method, options, path):
    fit = quick(model, method=method, **options)
    loaded = reloaded(fit, path)
    assert_same(fit, loaded)
    if fit.alpha is not None:
        assert_same(pc.log_likelihood(fit), pc.log_likelihood(loaded))


def test_missing_counts_dropped_genes_and_conditions(path):
    table = DATA.table.astype(float)
    table.iloc[0, 0], table.iloc[1], table.iloc[2] = np.nan, np.nan, 0
    table.iloc[3] *= 1e10
    epochs = pd.DataFrame({"strain": list("aaaabb"), "time": ["0h", "0h", "2h", "2h", "0h", "0h"]})
    fit = quick(pc.DiNB(2), pc.Counts(table, epochs).filter(0))
    assert len(fit.data.dropped) == fit.labels.isna().sum() == 1
    assert_same(fit, reloaded(fit, path))


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(6),
        pd.Index([5, 3, 2**62, 0, -1, 9]),
        pd.Index([0.5, 1, 2, 3, 4, 1e30]),
        pd.Index(["007", "NA", " ", "=1", "a\0b\n", "β\udc80"]),
        pd.Index(list("abcdef"), dtype="string"),
        pd.Index([7, "7", 7.5, ("a", 1), b"x", datetime.date(2020, 1, 1)], tupleize_cols=False),
        pd.Index(list(np.arange(6)), dtype=object),
        pd.date_range("2020-03-27", periods=6, tz="Europe/Paris")[[0, 1, 2, 3, 5, 4]],
        pd.to_timedelta([0, 1, 2, 3, 4.5, 30], "h"),
        pd.interval_range(0, 6),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_keep_their_types(labels, path):
    data = pc.Counts(pd.DataFrame(DATA.table.to_numpy()[:6], labels, labels))
    fit = quick(pc.DiP(2), data)
    assert_same(fit, reloaded(fit, path))


def test_a_label_of_an_unknown_type_becomes_text_with_a_warning(path):
    data = pc.Counts(DATA.table.set_axis([Decimal(n) for n in range(20)]))
    fit = quick(pc.DiP(2), data)
    with pytest.warns(UserWarning, match="Decimal are saved as text"):
        assert reloaded(fit, path).labels.index[3] == "3"


@pytest.mark.parametrize("name", sorted(DISTRIBUTIONS.keys() - {"Independent"}))
def test_each_listed_distribution(name, fit, path):
    kinds = [getattr(home, name) for home in (dist, torch.distributions) if hasattr(home, name)]
    values = [torch.full((2,), 1.5 + i).double() for i in range(len(DISTRIBUTIONS[name]))]
    first, last = kinds[0](*values), kinds[-1](*values)

    class Real(pc.Emission):
        parameters = {"shift": (0.0, dist.constraints.real)}  # noqa: RUF012
        distribution = None

    if name in ("Dirichlet", "LogisticNormal"):
        model = pc.DiNB(2, "conditional", {"rho": first, "eta": last})
    elif first.support is dist.constraints.real:  # only an emission of one's own has such a site
        model = pc.MixedMembership(2, emission=Real(), priors={"shift": first})
    else:
        model = pc.DiNB(2, priors={"mu": first.expand([3, 2]).to_event(2), "delta": last})
    loaded = reloaded(dataclasses.replace(fit, model=model), path)
    assert_same(model.priors, loaded.model.priors)


def rates():
    return pyro.sample("level", dist.LogNormal(3.0, 1.0)) * pyro.param("a/$", torch.ones(3, 2))


class Inflated(pc.Emission):
    parameters = {"gate": (0.1, dist.constraints.unit_interval)}  # noqa: RUF012

    def distribution(self, mean, gate):
        return dist.ZeroInflatedPoisson(mean, gate=gate)


class Subclass(pc.DiP):
    pass


def folded():
    return dist.FoldedDistribution(dist.Normal(20.0, 30.0))


@pytest.mark.parametrize(
    ("model", "missing"),
    [
        (pc.DiP(2, priors={"mu": rates}), "the prior rates on mu"),
        (pc.DiP(2, priors={"mu": folded()}), "the prior FoldedDistribution on mu"),
        (pc.MixedMembership(2, emission=Inflated()), "the emission Inflated"),
        (Subclass(2), "the class Subclass"),
    ],
)
def test_a_model_with_code_of_its_own(model, missing, path):
    fit = quick(model, method="svi", max_iter=1)
    partial = reloaded(fit, path)
    assert_same(vars(fit) | {"model": None}, vars(partial) | {"model": None})
    assert missing in repr(partial)
    for use in (pc.log_likelihood, lambda fit: pc.fit(fit.model, fit.data)):
        with pytest.raises(pc.InputError, match=rf"{missing}.*load\(path, model="):
            use(partial)
    whole = reloaded(partial, path, model=model)  # saving it again loses nothing
    assert whole.model is model
    assert_same(pc.log_likelihood(fit), pc.log_likelihood(whole))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (pc.DiP(3, priors={"mu": rates}, alpha=0.5), "n_themes was 2, not 3"),
        (pc.DiNB(2, priors={"mu": rates}, alpha=0.5), "emission was poisson, not nb"),
        (pc.DiP(2, priors={"mu": folded}, alpha=0.5), "your own rates, not your own folded"),
        (pc.DiP(2, alpha=0.5), "priors.mu was your own rates, not absent"),
        (pc.DiP(2, priors={"mu": rates}, alpha=0.6), "priors.alpha.value had other values"),
        ("DiP", "must be the model"),
    ],
)
def test_another_model_is_refused(model, message, fit, path):
    fit = dataclasses.replace(fit, model=pc.DiP(2, priors={"mu": rates}, alpha=0.5))
    with pytest.raises(pc.InputError, match=message):
        reloaded(fit, path, model=model)


def test_a_guide_optimizer_and_loss_of_ones_own(path):
    model = pc.DiP(2)

    def guide(data):
        model.collapsed_guide(data)

    code = {
        "guide": guide,
        "optimizer": pyro.optim.Adam({"lr": 0.01}),
        "loss": TraceEnum_ELBO(max_plate_nesting=2),
    }
    fit = quick(model, method="svi", max_iter=1, **code)
    partial = reloaded(fit, path)
    assert_same(pc.log_likelihood(fit), pc.log_likelihood(partial))
    for name in code:
        with pytest.raises(pc.InputError, match=rf"load\(path, {name}="):
            quick(model, method="svi", **{name: partial.settings[name]})
    assert reloaded(partial, path, **code).settings == fit.settings
    with pytest.raises(pc.InputError, match="guide was guide, not rates"):
        pc.load(path, guide=rates)
    with pytest.raises(pc.InputError, match="no guide of your own"):
        reloaded(quick(model), path, guide=guide)


def test_xarray_opens_it(fit, path):
    pc.save(fit, path)
    with xr.open_dataset(path) as dataset:
        assert_array_equal(dataset["memberships"].sel(gene="gene_3"), fit.memberships.iloc[2])
        assert dataset.attrs["format_version"] == 4
        assert f"torch {torch.__version__.partition('+')[0]}" in dataset.attrs["versions"]


@pytest.mark.parametrize("kept", [0.0, 0.001, 0.5, 0.999])
def test_a_truncated_file(kept, fit, path):
    pc.save(fit, path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(pc.InputError, match=r"fit\.nc is (empty|truncated)"):
        pc.load(path)


@pytest.mark.parametrize("variable", ["memberships", "description"])
def test_a_changed_bit_is_noticed(variable, fit, path):
    pc.save(fit, path)
    with h5py.File(path) as file:
        position = file[variable].id.get_offset() + 20
    content = bytearray(path.read_bytes())
    content[position] ^= 1
    path.write_bytes(content)
    with pytest.raises(pc.InputError, match="damaged"):
        pc.load(path)


def test_foreign_and_newer_files(fit, path):
    with pytest.raises(pc.InputError, match="No such file"):
        pc.load(path)
    path.write_bytes(pickle.dumps(fit))
    with pytest.raises(pc.InputError, match="not a saved fit"):
        pc.load(path)
    with pytest.raises(pc.InputError, match=r"is a folder.*Did you mean"):
        pc.load(path.parent)
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(pc.InputError, match="not a fit that"):
        pc.load(path)
    pc.save(fit, path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 5
    with pytest.raises(pc.InputError, match=r"version 5, which is newer.*Upgrade"):
        pc.load(path)
    with pytest.raises(pc.InputError, match="a Fit and then a path"):
        pc.save(path, fit)


def test_a_name_off_the_list_is_not_looked_up(fit, path):
    pc.save(dataclasses.replace(fit, model=pc.DiP(2, priors={"mu": dist.Gamma(1.0, 1.0)})), path)
    with h5py.File(path, "r+") as file:
        description = json.loads(file["description"][...].tobytes())
        description["model"]["priors"]["mu"]["name"] = "enable_validation"
        del file["description"]
        text = json.dumps(description).encode()
        file["description"] = np.frombuffer(text, np.uint8)
        file["description"].attrs["crc32"] = zlib.crc32(text)
    with pytest.raises(pc.InputError, match=r"damaged.*enable_validation"):
        pc.load(path)
