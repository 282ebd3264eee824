"""Speed and memory, as ratios measured side by side in one run. Run it on an idle machine.

    python benchmarks/speed.py [--data FOLDER] [SECTION ...]

FOLDER holds fission_counts.tsv.gz and fission_wt_samples.tsv. Without it, a simulated table of the
same shape stands in. The memory sections each run in a process of their own, on simulated counts.
"""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import psutil

import pyro_contagion as pc

K = 10
FOLDER = Path("../shared/data")


def timed(work, repeats=3):
    """The median seconds of several calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return median(seconds), result


class Timer:
    """A call gives `timed`'s seconds, and keeps the last `result`."""

    def __init__(self, work, repeats=1):
        self.work, self.repeats, self.result = work, repeats, None

    def __call__(self):
        seconds, self.result = timed(self.work, self.repeats)
        return seconds


def in_turns(timers, rounds):
    """Each timer's median. Taking turns lets a busy moment slow them all."""
    return np.median([[timer() for timer in timers] for _ in range(rounds)], axis=0)


def row(work, measured, detail):
    print(f"| {work} | {measured} | {detail} |", flush=True)


def simulated(n_genes, n_epochs, replicates, n_themes):
    """Counts from DiNB, in parts, so that simulating them doesn't set the peak of memory."""
    model = pc.DiNB(n_themes)
    first = pc.simulate(model, 1, n_epochs, replicates=replicates)
    parts = [
        pc.simulate(
            model, min(10_000, n_genes - done), n_epochs, done, replicates=replicates,
            profiles=first.profiles, mean_total=1000,
        ).data.table.to_numpy()
        for done in range(0, n_genes, 10_000)
    ]  # fmt: skip
    return pc.Counts(pd.DataFrame(np.concatenate(parts)), first.data.epochs.to_numpy(), None)


def whole_fits(data):
    from sklearn.decomposition import LatentDirichletAllocation

    n = len(data.table)
    timers = [
        Timer(lambda: LatentDirichletAllocation(K, random_state=0).fit(data.table)),
        Timer(partial(pc.fit, pc.DiNB(K), data, "cavi"), 7),
        Timer(partial(pc.fit, pc.DiNB(K), data, "svi"), 7),
    ]
    (lda, cavi, svi), reference, fit = in_turns(timers, 3), timers[1].result, timers[2].result
    detail = f"{cavi:.2f} s and {lda:.1f} s; bound {reference.elbo / n:.3f}"
    row("CAVI against LDA", f"{lda / cavi:.0f} times faster", detail)
    row(
        "SVI against CAVI",
        f"{svi / cavi:.1f} times as long",
        f"{svi:.2f} s; bound {fit.elbo / n:.3f}",
    )


def costlier_fits(data):
    """A prior, and DiBNB by exact inference, each against plain DiNB by CAVI."""
    import pyro.distributions as dist

    prior = pc.DiNB(K, priors={"mu": dist.LogNormal(2.5, 1.0)})
    runs = [
        ("SVI with a log-normal prior on μ", data, prior, "svi", 9),
        ("DiBNB by exact inference", data, pc.DiBNB(K), "exact", 9),
    ]
    if (FOLDER / "yeast_cellcycle_counts.tsv.gz").exists():
        files = (FOLDER / f"yeast_cellcycle_{name}" for name in ("counts.tsv.gz", "samples.tsv"))
        cycle = pc.read_counts(*files).filter(20)
        runs.append(("The same on the cell cycle", cycle, pc.DiBNB(K), "exact", 3))
    for name, table, model, method, rounds in runs:
        pc.fit(model, table.take(range(100)), method, n_starts=1, max_iter=2)  # compile
        plain = Timer(partial(pc.fit, pc.DiNB(K), table, "cavi"))
        costly = Timer(partial(pc.fit, model, table, method))
        (cavi, seconds), fit = in_turns([plain, costly], rounds), costly.result
        detail = f"{seconds:.2f} s and {cavi:.2f} s; objective {fit.elbo / len(fit.labels):.3f}"
        row(f"{name}, against CAVI", f"{seconds / cavi:.1f} times as long", detail)


def any_prior(data):
    """Posteriors under a prior, and a new emission, in units of one exact DiBNB fit."""
    import pyro.distributions as dist

    class ZeroInflated(pc.Emission):
        parameters = {"gate": (0.1, dist.constraints.unit_interval)}  # noqa: RUF012

        def distribution(self, mean, gate):
            return dist.ZeroInflatedPoisson(mean, gate=gate)

    few = data.take(np.random.default_rng(0).choice(len(data.table), 300, replace=False))
    priors = {"mu": dist.LogNormal(2.5, 1.0)}
    model, own = pc.DiBNB(K, priors=priors), pc.MixedMembership(4, emission=ZeroInflated())
    pc.profile_intervals(pc.fit(model, few, "exact", max_iter=1), n_draws=2)  # compile
    pc.fit(own, few, n_starts=1, max_iter=1)  # torch's first optimiser imports its compiler
    unit = timed(partial(pc.fit, pc.DiBNB(K), data, "exact"), 5)[0]

    def measure(name, work, repeats=1):
        seconds, result = timed(work, repeats)
        row(name, f"{seconds / unit:.1f} units", f"{seconds:.1f} s and {unit:.2f} s")
        return result

    fit = measure("Exact with a log-normal prior on μ", partial(pc.fit, model, data, "exact"), 3)
    measure("`profile_intervals` on it", partial(pc.profile_intervals, fit), 3)
    measure("A zero-inflated emission on 300 genes, K = 4", partial(pc.fit, own, few), 3)
    guide = measure("The marginal guide", partial(pc.fit, model, data, guide="marginal"))
    row("Its process's peak memory", f"{peak_bytes() / 1e9:.2f} GB", "; ".join(guide.warnings))
    options = {"n_chains": 2, "n_warmup": 100, "n_draws": 200}
    work = partial(pc.fit, pc.DiBNB(4, priors=priors), few, "nuts", **options)
    steps = measure("600 NUTS transitions on 300 genes, K = 4", work).sample_stats["n_steps"]
    row("Its gradients", f"{steps.mean():.0f} a draw", "two chains, side by side")


def run_command(data, *flags, watch=False):
    """The command's seconds on these counts, its peak GB if it is watched, and its fit."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.table.to_csv(folder / "counts.tsv", sep="\t")
        data.epochs.rename("time").rename_axis("sample").to_csv(folder / "samples.tsv", sep="\t")
        words = ["fit", "counts.tsv", "--samples", "samples.tsv", "--out", "out", "--quiet", *flags]
        began, peak = time.perf_counter(), 0
        with psutil.Popen([sys.executable, "-m", "pyro_contagion", *words], cwd=folder) as process:
            while watch and process.poll() is None:  # which slows the command a little
                peak = max(peak, bytes_in_use(process))
                time.sleep(0.5)
        seconds = time.perf_counter() - began
        return seconds, peak / 1e9, pc.load(folder / "out" / "fit.nc")


def bytes_in_use(process):
    """By a process and its children. On Linux, a page that they share counts once."""
    with suppress(psutil.Error):  # one has just ended
        each = [one.memory_full_info() for one in (process, *process.children(recursive=True))]
        return sum(getattr(one, "pss", one.rss) for one in each)
    return 0


def whole_command(data):
    def import_pyro():
        return timed(lambda: subprocess.run([sys.executable, "-c", "import pyro"], check=True))[0]

    def command(*flags):
        seconds, _, fits[flags] = run_command(data, *flags)
        return seconds

    fits, themes = {}, ("--themes", str(K))
    pyro, given, chosen = in_turns([import_pyro, partial(command, *themes), command], 5)
    objective = fits[themes].elbo / len(data.table)
    detail = f"{given:.1f} s and {pyro:.2f} s; objective {objective:.3f}"
    row("The command against `import pyro`", f"{given / pyro:.1f} times as long", detail)
    fit = fits[()]
    detail = f"{chosen:.1f} s; K = {fit.model.n_themes}; objective {fit.elbo / len(fit.labels):.3f}"
    row(
        "The command without `--themes`, against that",
        f"{chosen / given:.1f} times as long",
        detail,
    )


def large_command(_):
    (few, _, _), (many, peak, fit) = (
        run_command(simulated(n_genes, 16, 3, 30), "--themes", "30", watch=True)
        for n_genes in (6000, 60_000)
    )
    detail = f"{few:.0f} s and {many:.0f} s; objective {fit.elbo / len(fit.labels):.3f}"
    measured = f"{peak:.2f} GB; {many / few:.1f} times the time of 6,000 genes"
    row("The command on 60,000 x 48, K = 30", measured, detail)


def iteration_timer(data):
    """A function that times the first twelve iterations, three of which restart every gene."""
    from pyro_contagion.inference.algorithms.cavi import VariationalEM
    from pyro_contagion.inference.backend import open_backend
    from pyro_contagion.inference.initialize import find_start

    backend = open_backend("compiled", pc.DiNB(K), data)
    start = find_start(backend, 2, 0)

    def mean_seconds():
        em = VariationalEM(backend, start)
        return timed(lambda: [em.step() for _ in range(12)], 1)[0] / 12

    return mean_seconds


def one_iteration(data):
    cells = np.random.default_rng(0).uniform(1, 100, (*data.table.shape, K))
    out = np.empty_like(cells)
    timers = [lambda: timed(lambda: np.log(cells, out=out), 21)[0], iteration_timer(data)]
    log, step = in_turns(timers, 21)
    detail = f"{1e3 * step:.1f} ms and {1e3 * log:.2f} ms"
    row("One CAVI iteration against `np.log`", f"{step / log:.1f} times as long", detail)


def stock_svi(data):
    """Stock SVI from the default start, until it is within 0.05 nats a gene of the default fit."""
    import pyro

    from pyro_contagion.inference.backend import open_backend
    from pyro_contagion.inference.initialize import find_start
    from pyro_contagion.inference.parameters import stored_params

    n = len(data.table)
    ours, fit = timed(lambda: pc.fit(pc.DiNB(K), data))
    model, patience = pc.DiNB(K), 100 * ours
    backend = open_backend("compiled", model, data)
    with pyro.get_param_store().scope(), backend.sites.active():
        pyro.set_rng_seed(0)
        began = time.perf_counter()
        backend.sites.start = find_start(backend, 8, 0)
        loss = pyro.infer.TraceEnum_ELBO(max_plate_nesting=2)
        svi = pyro.infer.SVI(model.model, model.guide, pyro.optim.Adam({"lr": 0.05}), loss)
        spent, best, steps = time.perf_counter() - began, -np.inf, 0
        while spent < patience and best < fit.elbo - 0.05 * n:
            spent += timed(lambda: [svi.step(data) for _ in range(20)], 1)[0]
            best, steps = max(best, _bound(fit, stored_params())), steps + 20
    reached = best >= fit.elbo - 0.05 * n
    measured = f"{'' if reached else 'over '}{spent / ours:.0f} times faster"
    detail = f"stock SVI {'reached' if reached else 'was stopped at'} {best / n:.3f} after "
    row("SVI against stock SVI", measured, f"{detail}{steps} steps and {spent:.0f} s")


def _bound(fit, params):
    """The mean-field bound at these parameters, free of the stock loss's noise."""
    from dataclasses import replace

    from pyro_contagion.inference.posterior import posterior_of

    values = {
        "profiles": pd.DataFrame(params["mu"]),
        "dispersion": pd.DataFrame(params["delta"]),
        "alpha": pd.Series(params["alpha"]),
        "concentration": pd.DataFrame(np.exp(params["gene.theta.log_nu"])),
    }
    return posterior_of(replace(fit, **values)).mean_field_bounds().sum()


def scaling(_):
    tables = [simulated(n_genes, 6, 3, K) for n_genes in (10_000, 100_000)]
    seconds, peaks = in_turns([iteration_timer(data) for data in tables], 7), []
    for data in tables:
        tracemalloc.start()
        pc.fit(pc.DiNB(K), data, "cavi", max_iter=5)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    measured = f"{seconds[1] / seconds[0]:.1f} times the time, {peaks[1] / peaks[0]:.1f} the memory"
    detail = (
        f"{1e3 * seconds[0]:.0f} to {1e3 * seconds[1]:.0f} ms; {peaks[0]:.0f} to {peaks[1]:.0f} MB"
    )
    row("10,000 to 100,000 genes, one iteration", measured, detail)


def in_child(shape, **options):
    """Fit in a new process, and return its peak memory, its seconds and its bound a gene."""
    command = [sys.executable, __file__, "--child", json.dumps([shape, options])]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def child(shape, options):
    data = simulated(*shape)
    seconds, fit = timed(lambda: pc.fit(pc.DiNB(shape[-1]), data, **options), 1)
    print(json.dumps([peak_bytes() / 1e9, seconds, fit.elbo / shape[0]]))


def peak_bytes():
    if sys.platform == "linux":  # where getrusage counts the parent's peak too
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory(_):
    for shape, runs in [
        ((60_000, 16, 3, 30), [{"method": "cavi"}, {"method": "svi"}]),
        ((1_000_000, 6, 2, K), [{"method": "cavi"}, {"method": "svi", "batch_size": 4096}]),
    ]:
        for options in runs:
            peak, seconds, bound = in_child(shape, **options)
            name = ("minibatch " if "batch_size" in options else "") + options["method"].upper()
            work = f"{shape[0]:,} x {shape[1] * shape[2]}, K = {shape[3]}, {name}"
            row(work, f"{peak:.2f} GB", f"{seconds:.0f} s; bound {bound:.3f}")


def start_up(_):
    def seconds(*command):
        return timed(lambda: subprocess.run(command, check=True, capture_output=True), 7)[0]

    ours = seconds(Path(sys.executable).with_name("pyro-contagion"), "--help")
    pyro = seconds(sys.executable, "-c", "import pyro")
    row(
        "`--help` against `import pyro`",
        f"{ours / pyro:.2f} of the time",
        f"{ours:.2f} s and {pyro:.2f} s",
    )


SECTIONS = {
    f.__name__: f
    for f in (
        whole_fits,
        costlier_fits,
        any_prior,
        whole_command,
        one_iteration,
        stock_svi,
        scaling,
        start_up,
        large_command,
        memory,
    )
}


def main():
    global FOLDER
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--data", type=Path, default=FOLDER)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pc.FitWarning)
    if arguments.child:
        return child(*json.loads(arguments.child))

    FOLDER = arguments.data
    counts = arguments.data / "fission_counts.tsv.gz"
    if counts.exists():
        data = pc.read_counts(counts, arguments.data / "fission_wt_samples.tsv").filter(20)
    else:
        data = simulated(6069, 6, 3, K)
    source = "the yeast table" if counts.exists() else "a simulated stand-in for the yeast table"
    print(f"{platform.machine()}, {os.cpu_count()} cores; {source}; bounds in nats a gene\n")
    for method in ("cavi", "svi"):  # compile, and import
        pc.fit(pc.DiNB(K), data, method)
    print("| Work | Measured | Detail |\n|---|---|---|")
    for name in arguments.sections or SECTIONS:
        SECTIONS[name](data)


if __name__ == "__main__":
    main()
